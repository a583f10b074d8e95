"""The conformance checks of each kind of component, for built-in ones and plugins alike."""
