"""What is to be solved: the operator, the readings and the prior, in the solver's terms."""
