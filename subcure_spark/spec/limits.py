"""The sizes and efforts at which the code changes its way. Tests lower them, so that small tables take each way."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    # Passes
    block_rows: int = 65_536
    block_bytes: int = 16 << 20  # well under the 128 MB of a Spark Connect message
    many_keys: int = 100_000  # clusters or units. Up to here, the totals of all may come to the driver
    sample_cells: int = 16_384
    coded_levels: int = 200  # of a fixed effect. Up to here, codes cost less than a shuffle
    level_iterations: int = 50_000
    iterated_cost: int = 1_000_000  # at least, of a fixed effect that would be iterated, which has no proof
    wave_claims: int = 16  # each holds its candidates on the driver

    # Reading
    text_piece_rows: int = 131_072
    small_text_bytes: int = 1 << 20  # below this, a Spark pass to find the types costs more than it spares
    driver_bytes: int = 128 << 20  # of files that reach Spark through the driver
    whole_file_bytes: int = 512 << 20  # of a file that one task reads
    file_cell_bytes: int = 16 << 20  # the JVM holds several copies of a cell, so a larger file travels as lines
    workbook_bytes: int = 512 << 20  # unpacked

    # Searches. Work is about the microseconds
    first_pool: int = 16_384  # cells
    arbitrary_items: int = 2_048  # steps of every size, for landing in a narrow range
    slight_items: int = 1_024  # and the smallest steps, for a range of no width
    arm_pool: int = 16_384  # the first one, for the exact optimum of two arms
    pool_values: int = 12_000_000
    slice_values: int = 1_500_000  # that a pass collects. Four partial results of this size fit in 64 MB
    patience: int = 250_000  # work without a better repair, after which the kicks end
    group_starts: int = 4
    detour_starts: int = 3
    all_held: int = 50_000  # rows. Up to here, the driver holds the whole table
    large_unit: int = 1_000  # rows. A larger unit comes to the driver as sums
    leading_units: int = 50_000  # or twice the deleted ones
    levered_units: int = 8_192
    set_work: float = 3e6  # for trying every small set of units
    pattern_rows: int = 100_000  # of the sample
    ordered_bins: int = 2**18  # of a histogram of outcomes
    first_ranked: int = 2**16  # items of an analysis that is refitted whole
    stepwise_items: int = 300_000  # up to which its search closes half of the gap at a time
    driver_rows: int = 100_000  # on which groups are screened for a driver
    lattice_work: float = 5e6  # up to which every pattern is tried

    # Proofs
    proof_rows: int = 100_000  # up to here, the model's columns come to the driver
    proof_piece_values: int = 4_000_000  # of the means of whole levels that are held at a time
    proof_work: float = 4e6  # for a small table
    tight_proof_work: float = 15e6

    # The report
    rest_rows: int = 100_000  # that stand for the kept rows, in the columns outside the model
    fewest_rest_rows: int = 20_000
    duplicate_rows: int = 10_000  # more are read in whole cells, because a row's duplicates lie in its cell
    curve_values: int = 1_000_000  # encoded rows, or sums, that come to the driver
    cross_check_rows: int = 50_000  # per side
    fetched_bytes: int = 24 << 20  # of removed rows that come to the driver
    surely_fetched_values: int = 400_000  # so few do, unless they are very long
    long_rows: int = 100_000  # from here, a wide table gets a note
    dealt_residuals: int = 10**9  # NumPy's limit. More are drawn with replacement

    # The paper's methods
    clustered_rows: int = 500_000
    neighbor_rounds: int = 40
    sample_rows: int = 400_000
    kmeans_passes: int = 8


LIMITS = Limits()
