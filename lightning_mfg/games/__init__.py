"""The built-in games."""

from lightning_mfg.games.aiyagari import Aiyagari
from lightning_mfg.games.barrier import Barrier
from lightning_mfg.games.cournot import Cournot
from lightning_mfg.games.crowd_motion import CrowdMotion
from lightning_mfg.games.epidemic import Epidemic
from lightning_mfg.games.evacuation import Evacuation
from lightning_mfg.games.flocking import Flocking
from lightning_mfg.games.krusell_smith import KrusellSmith
from lightning_mfg.games.kuramoto import Kuramoto
from lightning_mfg.games.linear_quadratic import LQ1, LQ2, LQ3
from lightning_mfg.games.optimal_execution import OptimalExecution
from lightning_mfg.games.portfolios import Portfolios
from lightning_mfg.games.ring_road import RingRoad
from lightning_mfg.games.systemic_risk import SystemicRisk
from lightning_mfg.games.target_tracking import TargetTracking
from lightning_mfg.games.two_populations import TwoPopulations
from lightning_mfg.problem.game import Game

BUILT_IN: dict[str, type[Game]] = {
    game.__name__: game
    for game in (
        LQ1,
        LQ2,
        LQ3,
        SystemicRisk,
        TargetTracking,
        Barrier,
        OptimalExecution,
        Flocking,
        CrowdMotion,
        Aiyagari,
        Kuramoto,
        RingRoad,
        Cournot,
        Epidemic,
        Evacuation,
        TwoPopulations,
        Portfolios,
        KrusellSmith,
    )
}

__all__ = [
    "LQ1",
    "LQ2",
    "LQ3",
    "Aiyagari",
    "Barrier",
    "Cournot",
    "CrowdMotion",
    "Epidemic",
    "Evacuation",
    "Flocking",
    "KrusellSmith",
    "Kuramoto",
    "OptimalExecution",
    "Portfolios",
    "RingRoad",
    "SystemicRisk",
    "TargetTracking",
    "TwoPopulations",
]
