"""The engine: assign, respond, correct, pause, close."""
