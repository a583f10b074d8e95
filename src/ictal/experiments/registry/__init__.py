"""The registry: its ledger and versions, promotion, and the rules of the gate."""
