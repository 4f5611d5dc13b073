"""The experiments of de Nijs et al. (2017), run and drawn again."""
