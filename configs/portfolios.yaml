# Investors of random kinds who share the market's noise, by the default recipe.
model:
  game:
    class_path: Portfolios
