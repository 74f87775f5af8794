"""A simple learner sets a street's prices, and is scored beside `proximal` and the optimum.

    python examples/learn_prices.py [SCENARIO] [--episodes N]

It needs the extra `gym`. The learner is a (1+1) evolution strategy: it changes its best prices a
little, and keeps the change if the day costs less.
"""

import argparse
from pathlib import Path

import gymnasium
import numpy as np

import gridparley as gp
import gridparley.environment  # registers the environment


def learn(env: gymnasium.Env, episodes: int, seed: int = 1) -> tuple[float, float]:
    """The penalised cost of the wholesale price alone, and of the best prices found."""

    def cost_of(action: np.ndarray) -> float:
        env.reset()
        return -float(env.step(action.astype(np.float32))[1])

    rng, best = np.random.default_rng(seed), np.zeros(env.action_space.shape)
    least = first = cost_of(best)
    for _ in range(episodes - 1):
        is_changed = rng.random(best.shape) < 0.2
        tried = np.clip(best + is_changed * rng.normal(0, 0.2, best.shape), -1, 1)
        if (cost := cost_of(tried)) <= least:
            best, least = tried, cost
    return first, least


def main(path: Path, episodes: int) -> None:
    scenario = gp.load_scenario(path)
    env = gymnasium.make("gridparley/Pricing-v0", scenario=scenario)
    alone, learnt = learn(env, episodes)
    negotiated = gp.run(scenario, broker="memory")
    print("Cost, with the penalty for overload:")
    print(f"  wholesale price alone  {alone:8.2f}")
    print(f"  learner                {learnt:8.2f}  after {episodes} days of trying")
    print(f"  proximal               {negotiated.objective:8.2f}  after {negotiated.rounds} rounds")
    print(f"  optimum                {gp.solve_central(scenario).objective:8.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default=Path(__file__).with_name("tutorial.toml"))
    parser.add_argument("--episodes", type=int, default=200)
    asked = parser.parse_args()
    main(asked.scenario, asked.episodes)
