// Tells which blocks belong to a long run of writes in order. It does no I/O.
#pragma once

#include <algorithm>
#include <array>

#include "lib/array/state/shape.h"

namespace weft {

class WriteStreams {
 public:
  // A client with several writes in flight may deliver them up to `disorder` blocks out of order.
  void note(Blocks blocks, u64 disorder) {
    const auto continues = [&](const WriteRun& run) {
      return blocks.first <= run.blocks.end + disorder && blocks.end + disorder >= run.blocks.end &&
             run.written > 0;
    };
    ++writes_;
    auto* run = std::ranges::find_if(runs_, continues);
    if (run == runs_.end()) {
      // Random writes take one another's places, and not a stream's.
      const auto worth = [&](const WriteRun& each) {
        return std::pair(each.written > disorder && writes_ - each.used_at < kLife, each.used_at);
      };
      run = std::ranges::min_element(runs_, {}, worth);
      *run = {blocks};
    }
    run->blocks = {std::min(run->blocks.first, blocks.first),
                   std::max(run->blocks.end, blocks.end)};
    run->written += blocks.count();
    run->used_at = writes_;
  }

  // Whether they lie among the last `recent` blocks of a run of at least `least`.
  [[nodiscard]] bool covers(Blocks blocks, u64 least, u64 recent) const {
    return std::ranges::any_of(runs_, [&](const WriteRun& run) {
      // Writes that leave large gaps would leave much to be copied.
      return run.blocks.count() >= least && 4 * run.written >= 3 * run.blocks.count() &&
             run.blocks.contains(blocks.first) && blocks.end + recent >= run.blocks.end;
    });
  }

 private:
  static constexpr u64 kLife = 1 << 16;  // In writes to anywhere else.

  struct WriteRun {
    Blocks blocks{};
    u64 written = 0;
    u64 used_at = 0;
  };

  std::array<WriteRun, 16> runs_{};
  u64 writes_ = 0;
};

}  // namespace weft
