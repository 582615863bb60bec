"""Run folders with made-up input: the example of `avism init`, data to practise on, and the paper's mock."""
