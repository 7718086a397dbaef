// Specs and placements for the tests of layouts.
#pragma once

#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "lib/layout/layout.h"

#define EXPECT_SAYS(text, part) EXPECT_PRED_FORMAT2(::testing::IsSubstring, part, text)

namespace weft {

inline LayoutSpec spec_of(const std::string& name, u32 members, u32 width, u32 parity = 1,
                          u32 spares = 0) {
  return {.name = name,
          .members = members,
          .width = width,
          .parity = parity,
          .tolerance = parity,
          .spares = spares};
}

// Domains of these sizes, on consecutive slots.
inline std::vector<Domain> domains_of(const std::vector<u32>& sizes) {
  std::vector<Domain> domains;
  Slot next;
  for (const u32 size : sizes) {
    domains.push_back({.label = fmt::format("d{}", domains.size())});
    for (u32 i = 0; i < size; ++i, ++next) domains.back().slots.push_back(next);
  }
  return domains;
}

inline std::string name_of(const LayoutSpec& spec) {
  return fmt::format("{}: {} members, width {}, parity {}, {} spares, tile {}, {} domains",
                     spec.name, spec.members, spec.width, spec.parity, spec.spares, spec.tile,
                     spec.domains.size());
}

inline LayoutPtr made(const LayoutSpec& spec) {
  const Result<LayoutPtr> layout = make_layout(spec);
  EXPECT_TRUE(layout.ok()) << name_of(spec) << ": " << layout.error().message;
  return *layout;
}

inline std::vector<Cell> cells_of(const Layout& layout, u64 stripe, const Sparing& sparing = {}) {
  std::vector<Cell> cells(layout.spec().width);
  layout.place(Stripe(stripe), sparing, cells);
  return cells;
}

}  // namespace weft
