# Interbank systemic risk with a shock that hits all banks, by the default recipe.
model:
  game:
    class_path: SystemicRisk
    init_args:
      volatility: 0.2
      spread_cost: 1.5
      half_width: 0.5
      correlation: 0.2
