"""What operators, controllers and agents ask of a validator between payments."""
