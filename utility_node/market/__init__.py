"""What a pricing rule works on: the supply's cost, its limits and the homes' summed plans."""
