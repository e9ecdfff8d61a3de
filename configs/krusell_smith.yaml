# Krusell and Smith's economy, by the default recipe.
model:
  game:
    class_path: KrusellSmith
