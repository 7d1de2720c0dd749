"""IPPO and MAPPO in one file of plain PyTorch. Copy it to begin a method of your own.

    python examples/mappo.py --preset grid-mixed --seconds 60
    python examples/mappo.py --algorithm ippo --dynamics "Pause(0.25)" --actual "Pause((0, 0.5))"
    python examples/mappo.py --preset grid-mixed --messages --seconds 240
    tensorboard --logdir runs

All agents share one network, and choose among the moves that the right-of-way mask allows. IPPO's critic sees
the agent's own observation (de Witt et al., 2020). MAPPO's also sees the env's central state (Yu et al.,
2022). The layout follows CleanRL's PPO.

With --messages, the handshake replaces that mask, and each agent sends a learned message to its neighbours.
"""

import argparse
import time
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from evaluation import BatchPolicy, compare
from ndmapf_env import BatchedEnv, Delay, InstanceSampler, Pause, WrongTurn, preset
from planners import Handshake, RightOfWay

NEIGHBOURS = 12  # An agent hears the cells within two steps, each in its own slot.
OFFSETS = [(row, col) for row in range(-2, 3) for col in range(-2, 3) if 0 < abs(row) + abs(col) <= 2]
SLOTS = np.full((7, 7), NEIGHBOURS)  # by offset, clipped to 3. Those who are not heard get a spare slot.
SLOTS[tuple(np.transpose(OFFSETS))] = range(NEIGHBOURS)


@dataclass
class Args:
    algorithm: str = "mappo"  # or "ippo"
    preset: str = "grid-mixed"
    handshake: bool = False  # in place of right of way
    messages: bool = False  # one round of learned ones, and the handshake
    dynamics: str = ""  # in place of the preset's, in Python, such as "[Delay(0.2), WrongTurn(0.01)]"
    actual: str = ""  # what the env draws from, if that differs from the model
    seconds: float = 60  # of training
    total_timesteps: int = 0  # agent-steps. If given, they replace the clock, and the run repeats.
    seed: int = 0
    out: str = ""  # The default is a folder in runs.
    test_instances: int = 40
    test_episodes: int = 5

    num_agents_at_once: int = 640  # It sets the number of envs.
    view_radius: int = 2
    hidden: int = 64
    message_size: int = 8
    num_steps: int = 16
    num_minibatches: int = 8
    update_epochs: int = 1
    learning_rate: float = 4e-3  # It falls to 0.
    gamma: float = 0.98
    gae_lambda: float = 0.9
    clip_coef: float = 0.2
    ent_coef: float = 0.015
    vf_coef: float = 0.5
    max_grad_norm: float = 0.5
    team_share: float = 0.5  # of each reward, which is the team's mean instead of the agent's own
    min_reward_coef: float = 0.3  # All agents also get the team's lowest reward, so they make way for others.
    reward_scale: float = 0.25
    threads: int = 1


def parse_args() -> Args:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for field in fields(Args):
        kind: Any = {"action": "store_true"} if field.type is bool else {"type": field.type}
        kind |= {"choices": ["ippo", "mappo"]} if field.name == "algorithm" else {}
        flag = "--" + field.name.replace("_", "-")
        parser.add_argument(flag, default=field.default, help="%(default)s", **kind)
    return Args(**vars(parser.parse_args()))


def make_task(args: Args, split: str) -> Any:
    """Return a function from a seed to an instance: the preset's, with any other dynamics."""
    task = preset(args.preset, split)
    if not (args.dynamics or args.actual):
        return task
    kinds = {"Delay": Delay, "Pause": Pause, "WrongTurn": WrongTurn}
    graph = task(0).graph
    sampler = InstanceSampler(
        graph.with_dynamics(eval(args.dynamics, kinds)) if args.dynamics else graph,
        task(0).num_agents,
        actual=eval(args.actual, kinds) if args.actual else None,
    )
    return lambda seed: sampler(2 * (seed % 2**62) + (split == "test"))


def layer(inputs: int, outputs: int, gain: float = 2**0.5) -> nn.Linear:
    linear = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(linear.weight, gain)
    nn.init.zeros_(linear.bias)
    return linear


def senders_of(neighbours: np.ndarray, offsets: np.ndarray) -> Tensor:
    """Return who is in each of an agent's slots, or -1."""
    senders = np.full((*neighbours.shape[:-1], NEIGHBOURS + 1), -1)
    np.put_along_axis(senders, SLOTS[tuple(np.moveaxis(offsets.clip(-3, 3), -1, 0))], neighbours, axis=-1)
    return torch.from_numpy(senders[..., :NEIGHBOURS])


class Agent(nn.Module):
    """The actor and the critic share two layers. With a `state_size`, the critic also reads the state."""

    def __init__(
        self, obs_size: int, num_actions: int, hidden: int, state_size: int, message_size: int
    ) -> None:
        super().__init__()
        self.first, self.second = layer(obs_size, hidden), layer(hidden, hidden)
        self.speak = self.listen = None
        if message_size:
            self.speak, self.listen = (
                layer(hidden, message_size, 1.0),
                layer(NEIGHBOURS * message_size, hidden, 0.5),
            )
        self.actor = layer(hidden, num_actions, gain=0.01)
        self.critic = layer(hidden, 1, gain=1.0)
        self.central = None
        if state_size:  # It adds one term to the values of all agents of an env.
            self.central = nn.Sequential(layer(state_size, hidden), nn.LeakyReLU(), layer(hidden, 1, 0.01))

    def features(self, obs: Tensor, senders: Tensor) -> Tensor:
        hidden = nn.functional.leaky_relu(self.first(obs.float().mul_(1 / 128)))  # from bytes
        total = self.second(hidden)
        if self.speak is not None:
            said = nn.functional.pad(self.speak(hidden), (0, 0, 1, 0))  # The first row is silence.
            rows = senders + 1 + said.shape[1] * torch.arange(len(said))[:, None, None]
            total = total + self.listen(
                said.flatten(0, 1).index_select(0, rows.ravel()).view(*rows.shape[:2], -1)
            )
        return nn.functional.leaky_relu(total)

    def forward(self, obs: Tensor, mask: Tensor, senders: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return log-probabilities and values. `obs` and `mask` have a row for each env and agent."""
        features = self.features(obs, senders)
        logits = self.actor(features).masked_fill(mask == 0, -1e9)
        value = self.critic(features).squeeze(-1)
        if self.central is not None:
            value = value + self.central(state)
        return logits.log_softmax(-1), value


def train(args: Args, writer: SummaryWriter) -> Agent:
    # Once a large block has been freed, glibc reuses memory instead of asking the system for each tensor.
    torch.empty(30 << 20, dtype=torch.int8)
    task = preset(args.preset)
    num_envs = max(args.num_agents_at_once // task(0).num_agents, 1)
    env = BatchedEnv(
        make_task(args, "train"),
        num_envs,
        observation="bytes",
        state="world",
        mask="handshake" if args.handshake or args.messages else "right_of_way",
        neighbours=NEIGHBOURS if args.messages else None,
        view_radius=args.view_radius,
        shaping=1.0,
        charge_leaving=False,
        max_cycles=task.max_cycles,
        on_goal=task.on_goal,
    )
    obs_size = env.observation_space.shape[0]
    num_actions = int(env.action_space.n)
    state_size = env.state_space.shape[0] if args.algorithm == "mappo" else 0
    agent = Agent(obs_size, num_actions, args.hidden, state_size, args.message_size * args.messages)
    optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, eps=1e-5, fused=True)

    # The rollout. It has one more step of inputs, for the value at its end.
    shape = (args.num_steps, num_envs, env.num_agents)
    obs = torch.zeros(args.num_steps + 1, *shape[1:], obs_size, dtype=torch.int8)
    masks = torch.zeros(args.num_steps + 1, *shape[1:], num_actions, dtype=torch.int8)
    senders = torch.zeros(args.num_steps + 1, *shape[1:], NEIGHBOURS * args.messages, dtype=torch.int64)
    states = torch.zeros(args.num_steps + 1, num_envs, state_size)
    values = torch.zeros(args.num_steps + 1, *shape[1:])
    actions = torch.zeros(shape, dtype=torch.int64)
    logprobs, rewards, advantages = torch.zeros(3, *shape)
    dones = torch.zeros(args.num_steps, num_envs, 1)

    inputs = obs, masks, senders, states

    def store(step: int, next_obs: np.ndarray, infos: dict[str, Any]) -> None:
        obs[step], masks[step] = torch.from_numpy(next_obs), torch.from_numpy(infos["action_mask"])
        if args.messages:
            senders[step] = senders_of(infos["neighbours"], infos["neighbour_offsets"])
        if state_size:
            states[step] = torch.from_numpy(env.state())

    env.reset(seed=args.seed * num_envs)
    env.step(np.zeros(shape[1:], int))  # The clock should not count compilation.
    store(-1, *env.reset(seed=args.seed * num_envs))
    results = []
    global_step = 0
    progress = 0.0
    start_time = time.perf_counter()
    while progress < 1:
        optimizer.param_groups[0]["lr"] = args.learning_rate * (1 - progress)

        # Collect a rollout.
        for part in inputs:
            part[0] = part[-1]
        with torch.no_grad():
            for step in range(args.num_steps):
                log_policy, values[step] = agent(*(part[step] for part in inputs))
                gumbel = -torch.rand_like(log_policy).clamp_(min=1e-20).log_().neg_().log_()
                actions[step] = (log_policy + gumbel).argmax(-1)
                logprobs[step] = log_policy.gather(-1, actions[step].unsqueeze(-1)).squeeze(-1)
                next_obs, reward, terminated, truncated, infos = env.step(actions[step].numpy())
                mean, lowest = reward.mean(1, keepdims=True), reward.min(1, keepdims=True)
                reward += args.team_share * (mean - reward) + args.min_reward_coef * lowest
                rewards[step] = torch.from_numpy(args.reward_scale * reward)
                dones[step, :, 0] = torch.from_numpy(terminated | truncated)
                store(step + 1, next_obs, infos)
                results += infos["result"].values()

                # An episode that the step limit cut off would have gone on, so it gets its last value.
                if cut_off := np.flatnonzero(truncated).tolist():
                    last_obs, last_state = (
                        torch.from_numpy(np.stack([infos[key][at] for at in cut_off]))
                        for key in ("final_observation", "final_state")
                    )
                    last_value = agent(last_obs, masks[step, cut_off], senders[step, cut_off], last_state)[1]
                    rewards[step, cut_off] += args.gamma * last_value
            values[-1] = agent(*(part[-1] for part in inputs))[1]

        # Generalised advantage estimation.
        advantage = torch.zeros(shape[1:])
        for step in reversed(range(args.num_steps)):
            discount = args.gamma * (1 - dones[step])
            delta = rewards[step] + discount * values[step + 1] - values[step]
            advantages[step] = advantage = delta + discount * args.gae_lambda * advantage
        returns = advantages + values[:-1]

        # Update. A sample is one step of one env, with all of its agents.
        batch = [part[: args.num_steps].flatten(0, 1) for part in (*inputs, actions, logprobs)]
        batch += [advantages.flatten(0, 1), returns.flatten(0, 1)]
        for _ in range(args.update_epochs):
            for indices in torch.randperm(len(batch[0])).chunk(args.num_minibatches):
                *b_inputs, b_actions, b_logprobs, b_advantages, b_returns = (part[indices] for part in batch)
                log_policy, value = agent(*b_inputs)
                ratio = (log_policy.gather(-1, b_actions.unsqueeze(-1)).squeeze(-1) - b_logprobs).exp()
                b_advantages = (b_advantages - b_advantages.mean()) / (b_advantages.std() + 1e-8)
                clipped = ratio.clamp(1 - args.clip_coef, 1 + args.clip_coef)
                policy_loss = -torch.min(ratio * b_advantages, clipped * b_advantages).mean()
                value_loss = 0.5 * (value - b_returns).square().mean()
                entropy = -(log_policy.exp() * log_policy).sum(-1).mean()
                loss = policy_loss + args.vf_coef * value_loss - args.ent_coef * entropy
                optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(agent.parameters(), args.max_grad_norm, foreach=True)
                optimizer.step()

        global_step += actions.numel()
        seconds = time.perf_counter() - start_time
        progress = global_step / args.total_timesteps if args.total_timesteps else seconds / args.seconds
        if len(results) >= 5 * num_envs or progress >= 1:
            scalars = {"charts/SPS": global_step / seconds, "losses/value_loss": value_loss.item()}
            scalars |= {"losses/policy_loss": policy_loss.item(), "losses/entropy": entropy.item()}
            for key in results[0] if results else ():
                scalars[f"episodes/{key}"] = np.mean([result[key] for result in results])
            for name, scalar in scalars.items():
                writer.add_scalar(name, scalar, global_step)
            results.clear()
    print(f"Trained for {global_step:,} agent-steps, at {global_step / seconds:,.0f} a second.")
    return agent


def as_method(args: Args, agent: Agent) -> RightOfWay | Handshake:
    """Return the policy in the form that `compare` and `score` take."""

    def sample(obs: np.ndarray, *neighbours: np.ndarray) -> Tensor:
        """Return noisy logits, of which BatchPolicy takes the best that is allowed."""
        senders = senders_of(*neighbours)[None] if neighbours else torch.zeros(0)
        logits = agent.actor(agent.features(torch.from_numpy(obs)[None], senders))[0]
        return logits - torch.empty_like(logits).exponential_().log()

    policy = BatchPolicy(sample, observation="bytes", neighbours=NEIGHBOURS if args.messages else None)
    return Handshake(policy) if args.handshake or args.messages else RightOfWay(policy, trained=True)


def play(args: Args, methods: dict[str, Any], view_radius: int) -> pd.DataFrame:
    """Play the test split. Every call plays the same episodes."""
    task = preset(args.preset)
    instances = list(map(make_task(args, "test"), range(args.test_instances)))
    options = {"view_radius": view_radius, "max_cycles": task.max_cycles, "on_goal": task.on_goal}
    return compare(methods, instances, args.test_episodes, **options).summary()


def evaluate(args: Args, agent: Agent) -> None:
    """Compare the policy with a baseline of each track. `careful` needs a larger view."""
    offline = {"DeltaPolicyCBS": "dpcbs:iterations=50"}
    if not make_task(args, "test")(0).graph.moves_always_succeed:  # A safe solution then rarely exists.
        offline = {
            "PolicyLNS, risk 0.001": "lns:iterations=50:risk=0.001",
            "DeltaPolicyCBS-0.001": "dpcbs:iterations=50:prune=0.001",  # the paper's variant
        }
    baselines = offline | {"careful": "careful", "LaCAM": "lacam:iterations=500"}
    track = "messages" if args.handshake or args.messages else "local"
    # The planner on its own track sees just as far as it does.
    methods = {args.algorithm: as_method(args, agent), f"FollowPlan, {track}": f"follow:track={track}"}
    mine = play(args, methods, args.view_radius)
    table = pd.concat([mine, play(args, baselines, view_radius=5)])
    print(table.filter(["success", "throughput", "score", "score_low", "score_high"]).round(3))
    for name in table.index[table["unsupported"] > 0]:
        print(f"{name}: unsupported on this task.")


if __name__ == "__main__":
    args = parse_args()
    torch.set_num_threads(args.threads)
    torch.manual_seed(args.seed)
    out = Path(
        args.out or f"runs/{args.algorithm}-{args.preset}-{args.seed}-{time.strftime('%Y%m%d-%H%M%S')}"
    )
    with SummaryWriter(out) as writer:
        agent = train(args, writer)
    torch.save(agent.state_dict(), out / "agent.pt")
    print(f"The network and the curves are in {out}.")
    evaluate(args, agent)
