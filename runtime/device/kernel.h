#pragma once

#include <variant>

#include "runtime/device/factor_kernels.h"
#include "runtime/device/hyperball_kernels.h"
#include "runtime/device/matrix_kernels.h"
#include "runtime/device/muon_kernels.h"
#include "runtime/device/step_kernels.h"
#include "runtime/device/triangle_kernels.h"

namespace canzona {

/// Every kernel. Both back ends compile all of them from this list.
using Kernel =
    std::variant<SumSquares, SumRuns, SumSlices, WriteWords, ExpandBits, Decide, CopyTiles, ApplyDirections,
                 AdamW, SyncWeights, ScaleRows, BallTileSums, BallSums, BallControls, Combine, AddToDiagonal,
                 Mirror, MoveTriangle, SpreadTriangle, ListTiles, ViewSquares, MuonMomentum, MuonMixture,
                 MoveBatch, RowSquares, ColumnSquares, WeighLines, ScaleLines, FlagNotFinite, ByStatus,
                 Moments, MatchNorm, WeighEigenvectors, RowDots, RankKeys, Permute, ChangePrecision,
                 FindPresent, ShiftAddresses, SumRanges, MoveState, ShardMomentum, ShardMixture, AddSlices,
                 NormalizeElements, StartRoots, FinishRoots, WhitenRows>;

template <class K>
concept SummingKernel = requires(K kernel) { kernel.sums; };

}  // namespace canzona
