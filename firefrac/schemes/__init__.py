"""Time schemes. Each file lists the stages of one step, in the order of its equations."""
