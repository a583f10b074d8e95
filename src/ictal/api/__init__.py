"""The functions behind the commands. `ictal` exports them."""
