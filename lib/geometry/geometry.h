// A code, a layout and a strip size: everything that says where data lies.
#pragma once

#include "lib/code/code.h"
#include "lib/layout/layout.h"

namespace weft {

inline constexpr u64 kMaxStripeBytes = 16 * kMiB;  // Parity included.

struct Geometry {
  CodePtr code;
  LayoutPtr layout;
  u64 strip = 0;  // Bytes: a whole number of blocks for each element.

  // An element's blocks. Block i of every element forms one codeword, called lane i.
  [[nodiscard]] u32 lanes() const {
    return static_cast<u32>(strip / kBlockSize / code->elements());
  }
  [[nodiscard]] u64 strip_blocks() const { return strip / kBlockSize; }
  [[nodiscard]] u64 data_blocks() const { return u64{lanes()} * code->data_elements(); }
};

}  // namespace weft
