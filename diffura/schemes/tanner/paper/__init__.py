"""The paper's peeling receiver, and the tests that `receiver=learned` trains in it."""
