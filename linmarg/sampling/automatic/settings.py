"""Every constant that tunes `sample`, with its reason."""

from typing import NamedTuple

import attrs

from ...target.densities import Target
from ..rejection import affordable


class Allowance(NamedTuple):
    """As many evaluations as take about that long on one core, within limits."""

    seconds: float
    ceiling: int
    floor: int = 1

    def evaluations(self, target: Target) -> int:
        return affordable(target, *self)


@attrs.frozen
class Settings:
    # Rounds. A run that fails its checks keeps what it has, and adds the next round.
    #: The efforts of the quick rounds, which start from the peaks that climbing finds.
    climbing_efforts: tuple[int, ...] = (1, 3)
    #: The efforts of the thorough rounds, which temper from the prior.
    tempering_efforts: tuple[int, ...] = (1, 3, 9)
    #: No new round starts after this share of the time, since it would add nothing.
    last_start: float = 0.7
    #: The shares of the time by which probing, climbing and all evaluation must end.
    probing_deadline: float = 0.15
    climbing_deadline: float = 0.65
    last_deadline: float = 0.97
    #: The final draws may take the call to this multiple of its time, plus these
    #: seconds.
    overtime: tuple[float, float] = (1.1, 0.4)
    #: With fewer samples than this from a short run, a sketch of its peaks says more.
    fewest_useful: int = 20

    # The direct round.
    #: A model is dear if a sample takes this many nanoseconds, or if it runs a user's
    #: code that is not compiled. The round is sized as if a sample took the second.
    dear: float = 1e4
    least_direct_cost: float = 5e4
    #: With fewer evaluations than this, its probes and climbers would not finish.
    least_direct_budget: int = 2**14
    #: It adds climbers, within these limits, until each peak has been found so often.
    #: Of six equal modes, it then misses one about once in a hundred runs.
    fewest_climbers: int = 16
    most_climbers: int = 96
    fewest_finders: int = 4
    #: Prior draws take what is left of so many evaluations. The weighing adds 6,000.
    direct_search: int = 15_000
    #: A start within so many widths of a known peak is taken to lie on it.
    same_peak: float = 5.0
    #: The draws by which a mixture is first judged.
    direct_pilot: int = 512
    #: The curvature at a peak says little of its shoulders, so this share of each
    #: mixture is so many times as wide.
    wide_share: float = 0.25
    widening: float = 2.5

    # The quick rounds.
    #: Their sweep has at least these draws, which find a needle in a cheap model that
    #: shows no roughness.
    quick_sweep: Allowance = Allowance(0.12, 2**22, 2**11)
    #: They prefer rejection sampling if it ends within this.
    quick_rejection: Allowance = Allowance(0.5, 2**25)
    #: Each replicate's particles, for each dimension and one more.
    quick_particles_per_dimension: int = 96
    #: Where the likelihood has noise, so many of its best draws are evaluated again.
    smooth_starts: int = 256
    #: A replicate with more notable peaks than this is better served by tempering.
    most_peaks: int = 40
    #: The prior's share of the density from which particles start around the peaks.
    start_defence: float = 0.05
    #: Rejection sampling is not trusted if climbing finds this share of the mass on
    #: peaks that are higher, by the second number in ln likelihood, than any of its
    #: draws.
    missed_mass: float = 0.002
    missed_height: float = 0.7

    # The sweep of the prior.
    #: Samples from which the modes' weights are taken. 4,096 gives each to about 0.01.
    pool: Allowance = Allowance(0.5, 4096, 1024)
    #: A fast model can afford to look for very narrow peaks.
    fast_sweep: Allowance = Allowance(2.0, 2**22)
    #: A slow one still gets enough draws to meet a peak of ordinary width.
    slow_sweep: Allowance = Allowance(15.0, 2**20, 2**13)
    #: Rejection sampling is exact, so it is preferred if it ends within this.
    rejection: Allowance = Allowance(4.0, 2**25)
    #: The share of the budget that the sweep may take, so that later stages get the
    #: rest.
    sweep_share: float = 0.4

    # Tempering.
    #: Independent runs in each round. What only one of them finds shows what all may
    #: miss.
    replicates: int = 4
    #: The particles of each run for a fast model.
    fast_particles: Allowance = Allowance(0.002, 2048)
    #: For a slow one: at most these, but enough for a covariance in each dimension.
    slow_particles: Allowance = Allowance(0.02, 1024)
    particles_per_dimension: int = 64
    #: The best draws of the sweep that are held for each particle.
    reservoir_per_particle: int = 4
    #: The shares of the evaluations left, and of the time, at which tempering must end.
    tempering_share: float = 0.7
    tempering_deadline: float = 0.85
    #: The cycles of moves at one temperature. The last has more, to fill the tails.
    fewest_cycles: int = 2
    last_cycles: int = 6
    cycles: int = 12
    #: The moves end early once this share of the particles has jumped afresh.
    refreshed_share: float = 0.8
    #: Components of the mixtures that move the particles, and that record a run's end.
    move_components: int = 64
    replicate_components: int = 128

    # Like terms.
    #: A scan has this many draws for each peak that its term may have, within limits.
    #: Beside its roughest axis, each is taken to have at most so many stretches.
    scan_draws: float = 8.0
    other_stretches: float = 3.0
    least_scan: Allowance = Allowance(0.03, 2**12, 2**8)
    most_scan: Allowance = Allowance(0.6, 2**20, 2**11)
    #: The particles to which a scan is tempered.
    scan_particles: int = 256
    #: A scan that gains this much in ln has moved its term, so the others are scanned
    #: again, but no more often than the second number.
    scan_gain: float = 4.0
    most_passes: int = 4
    #: After such a move all axes take up to so many steps, until one gains less than
    #: the second number. Each tries that many lengths, down to the last number.
    polish_steps: int = 12
    polish_gain: float = 0.5
    polish_scales: int = 48
    finest_step: float = 1e-7
    #: Each replicate's chains, the share that start at its best prior draws, and how
    #: often each term is moved.
    chains: int = 512
    swept_chains: float = 0.25
    fewest_sweeps: int = 2
    most_sweeps: int = 4
    #: A chain is dropped this far below the best in ln likelihood, and one more for
    #: each dimension.
    stranded_depth: float = 25.0
    #: Labels need only rough densities: so many fits, of these points and components.
    slot_fits: int = 2
    slot_points: int = 1024
    slot_components: int = 16
    #: Two terms overlap if their coefficients have more than this correlation.
    overlap: float = 0.5
    #: Overlapping terms get a joint density if they have so many points for each axis.
    points_per_axis: int = 16
    #: The shares of the proposal for one density of all axes, which follows any
    #: correlation, and for the product that ignores overlaps, which covers rare ones.
    joint_share: float = 0.15
    singles_share: float = 0.1
    #: The least share of its own prior in the density of a term.
    least_factor_defence: float = 0.005
    #: A coarse integral over bounds is checked at so many points, and serves if its
    #: mean error in ln is below the second number. That is added to the error of ln Z.
    coarse_checks: int = 256
    most_coarseness: float = 0.015
    #: A mixture that misses mass first draws this many times as much, to reach further.
    reach: float = 3.0
    #: The chains that explore the places where the proposal is thinnest.
    uncovered_copies: int = 1024
    #: A refit takes this many points for each effective sample.
    points_per_sample: float = 4.0

    # The proposal for importance sampling.
    components: int = 256
    #: The prior's share of the proposal, which bounds every weight.
    defence: float = 0.05
    #: Where a particle would get this many times the mean weight, the mixture is thin.
    thin_weight: float = 30.0
    #: So few particles in thin places get a component each, in place of a new fit.
    few_uncovered: int = 64
    #: How often the mixture is added to, and how often it is refitted to pilot draws.
    attempts: int = 3
    refits: int = 6
    #: So many chains look for mass beyond the mixture, and may find at most that share.
    test_chains: Allowance = Allowance(0.004, 4096, 1024)
    most_uncovered: float = 0.001
    #: The most points to which it is refitted.
    refit_points: int = 2**14
    #: Draws that may yet be discarded take at most these shares of a round's draws, and
    #: of the budget.
    pilot_share: float = 1 / 8
    pilot_budget: float = 1 / 8
    #: A mixture is first judged at this share of the effective size that is aimed at.
    pilot_aim: float = 0.25
    #: Effective samples for each draw at which a mixture is good, and at which it is
    #: bad.
    good_efficiency: float = 0.08
    bad_efficiency: float = 0.02
    #: A refitted mixture keeps this share of the one before, in case the pilot lost a
    #: mode.
    kept_share: float = 0.3
    #: After a failed pilot, prior draws get half of the time if the mixture is bad, or
    #: if they alone would reach the aim within this.
    helpful_prior: Allowance = Allowance(30.0, 2**28)
    #: For each coordinate, the nanoseconds that a draw from the mixture takes beyond
    #: the likelihood.
    coordinate_cost: float = 150.0

    # Importance sampling.
    #: The effective size aimed at, for each sample asked for and each of the pool. The
    #: surplus keeps repeats rare in the resampling.
    surplus_of_samples: float = 4
    surplus_of_pool: float = 2
    #: The share of a round's draws that the last mixture may make.
    final_share: float = 0.25
    #: At least this many draws are allowed for each effective sample aimed at.
    draws_per_sample: int = 16

    # The checks.
    #: A replicate knows a place if its density is within this factor of the
    #: posterior's.
    known_factor: float = 300.0
    #: A place is well visited if this many draws are expected to land on it.
    enough_hits: float = 100.0
    #: The posterior mass that may be unseen, or out of the proposal's reach.
    most_unseen: float = 0.01
    most_unreached: float = 0.005
    #: No one draw may carry more than this share of the weight.
    largest_weight: float = 0.02
    #: A Pareto shape above this is heavy (Vehtari et al. 2024), unless the largest
    #: weight is below the second number.
    heavy_shape: float = 0.7
    negligible_weight: float = 0.003
    #: Two estimates of ln Z agree within this much plus this many standard errors.
    evidence_slack: float = 0.05
    evidence_errors: float = 4.0
    #: Tempering's ln Z is rough, and may exceed the final one by this much.
    tempering_slack: float = 1.0

    def for_direct_round(self) -> "Settings":
        """The least that gives ln Z to about 0.02, and sees 2% of uncovered mass."""
        return attrs.evolve(
            self,
            pool=Allowance(0.0, 1024, 1024),
            surplus_of_samples=1.5,
            surplus_of_pool=1.5,
            test_chains=Allowance(0.0, 96, 96),
            last_cycles=2,
            cycles=2,
            components=4,
            draws_per_sample=6,
            good_efficiency=0.5,
        )

    def for_like_terms(self) -> "Settings":
        """Each of several terms costs some efficiency, and their draws are dear."""
        return attrs.evolve(
            self,
            good_efficiency=0.04,
            bad_efficiency=0.005,
            surplus_of_pool=1,
            most_uncovered=0.003,
        )


SETTINGS = Settings()
