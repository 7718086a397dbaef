// The parts of string parity declustering (Wang, Liu and Liu): dealing stripes so that they keep
// the domain rule, and annealing them until rebuild reads are even.
#pragma once

#include <vector>

#include "lib/layout/spec.h"

namespace weft {

// Stripes that share their spare slots. No stripe, together with those slots, meets a slot twice
// or has more than the code can lose in one domain.
struct Segment {
  u32 floor = 0;  // Free cells in earlier rows are left unused.
  std::vector<u8> spares;
  std::vector<u8> slots;  // `width` for each stripe.
};

// The orthogonal start: `count` segments, which fill the slots as evenly as the domains allow.
std::vector<Segment> deal_segments(const LayoutSpec& spec, u32 count);

// Exchanges strips within each segment to lower the sum, over ordered pairs of slots, of the square
// of the stripes that they share times the second's read cost.
void anneal(const LayoutSpec& spec, std::vector<Segment>& segments);

}  // namespace weft
