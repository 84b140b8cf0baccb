"""The linear step, and the smooth fits that share its conjugate gradients."""
