"""How keys and diagnostics read on an axis."""

_SYMBOLS = {
    "model.sigma": "noise $σ$",
    "model.epsilon": "$ε$",
    "model.noise": "noise $η$",
    "model.alpha": "$α$",
    "model.lam": "$λ$",
    "model.radius": "radius $R$",
    "model.rate": "rate $ν$",
    "model.leaders.count": "number of leaders",
    "model.leaders.capacity": "followers per leader",
    "model.leaders.interval": "steps between meetings",
    "model.leaders.success": "chance of joining a meeting",
    "model.leaders.placement": "placement of the leaders",
    "initial.density": "density $ρ$",
    "solver.particles": "particles $N$",
    "solver.n_theta": "angles",
    "solver.dt": "step $Δt$",
    "model.topological_mass": "$ρ^*$",
    "solver.subsample": "subsample",
    "leader_fraction": "share of leaders",
    "source_distance": "distance to a source",
    "roost_distance": "distance to the roost",
    "polarisation": "polarisation $Φ$",
    "mean_polarisation": "mean polarisation $⟨Φ⟩$",
    "nematic_order": "nematic order $S$",
    "susceptibility": "susceptibility $χ$",
    "binder": "Binder cumulant",
    "exact_error": "error",
}


def symbol(name: str) -> str:
    """A known symbol, or else the name's last part in plain words."""
    return _SYMBOLS.get(name) or plain(name.rpartition(".")[2].replace("_", " "))


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")
