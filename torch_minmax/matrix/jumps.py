"""Fictitious play on two simplices, in exact integers and a whole run of rounds at a time.

While one pair of actions repeats, every action's total loss is linear in time, so a division
tells when a best response next changes. In floating point that division and the repeated sum
would round differently and disagree at near-ties. Floats are dyadic rationals, so one common
denominator turns the payoff into Python integers, where the two agree exactly.
"""

from collections.abc import Sequence

from .game import Game, Play


def play_by_jumps(game: Game, optimistic: bool) -> Play:
    """Play ``game`` as the round-by-round rule would in exact arithmetic."""
    ratios = [[entry.as_integer_ratio() for entry in row] for row in game.payoff.tolist()]
    denominator = max(bottom for row in ratios for _, bottom in row)
    rows, columns = game.payoff.shape

    # An action's score is `width * total loss + index`. Scores never tie, the least is the
    # lexicographic best response, and `divmod(score, width)` recovers both parts.
    width = max(rows, columns)
    unit = width * denominator
    payoff = [[top * (unit // bottom) for top, bottom in row] for row in ratios]
    row_losses = list(zip(*payoff, strict=True))
    column_losses = [[-entry for entry in row] for row in payoff]
    row_scores, column_scores = list(range(rows)), list(range(columns))

    row_counts, column_counts = [0] * rows, [0] * columns
    paid, played, gaps = 0, 0, {}
    for stop in game.stops:
        while played < stop:
            row, column = min(row_scores) % width, min(column_scores) % width
            run = stop - played
            if optimistic:
                row_ahead = _advance(row_scores, row_losses[column], 1)
                column_ahead = _advance(column_scores, column_losses[row], 1)
                i, j = min(row_ahead) % width, min(column_ahead) % width
                # The move repeats only while both the forecast and the reply to it hold.
                run = _lead_lasts(row_ahead, row_losses[j], i, run)
                run = _lead_lasts(column_ahead, column_losses[i], j, run)
            else:
                i, j = row, column
            run = _lead_lasts(row_scores, row_losses[j], row, run)
            run = _lead_lasts(column_scores, column_losses[i], column, run)

            row_scores = _advance(row_scores, row_losses[j], run)
            column_scores = _advance(column_scores, column_losses[i], run)
            row_counts[i] += run
            column_counts[j] += run
            paid += run * payoff[i][j]
            played += run
        least = min(row_scores) // width * width
        most = -(min(column_scores) // width * width)
        gaps[stop] = (most - least) / (unit * stop)

    return game.result(
        [count / played for count in row_counts],
        [count / played for count in column_counts],
        gaps,
        regrets=((paid - least) / unit, (most - paid) / unit),
    )


def _advance(scores: Sequence[int], losses: Sequence[int], rounds: int) -> list[int]:
    return [score + rounds * loss for score, loss in zip(scores, losses, strict=True)]


def _lead_lasts(scores: Sequence[int], losses: Sequence[int], leader: int, limit: int) -> int:
    """Count the rounds, this one included and at most ``limit``, that ``leader`` stays least."""
    best, pace = scores[leader], losses[leader]
    for score, loss in zip(scores, losses, strict=True):
        if loss < pace:
            limit = min(limit, (score - best) // (pace - loss) + 1)
    return limit
