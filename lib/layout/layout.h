// A layout says where each stripe's strips, and the spare space, lie.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "lib/base/codec.h"
#include "lib/base/result.h"
#include "lib/base/units.h"
#include "lib/layout/spec.h"

namespace weft {

struct Arrangement;
class Layout;
using LayoutPtr = std::shared_ptr<const Layout>;

class Layout {
 public:
  [[nodiscard]] const LayoutSpec& spec() const { return spec_; }

  // Fills `cells`, one for each strip, in constant time a strip. They lie on distinct slots.
  void place(Stripe stripe, const Sparing& sparing, std::span<Cell> cells) const;

  // Tight bounds that never decrease, and that hold under any sparing. Stripes from `stripe` on
  // lie in rows from first_row(stripe); those before it lie in rows before end_row(stripe).
  [[nodiscard]] Row first_row(Stripe stripe) const;
  [[nodiscard]] Row end_row(Stripe stripe) const;
  // The most stripes that fit: the greatest s with end_row(s) <= rows.
  [[nodiscard]] u64 stripes_within(u64 rows) const;

  // No stripe s has end_row(s + 1) - first_row(s) above this.
  [[nodiscard]] u64 disorder() const;

  // Stripe s + period_stripes() lies on the slots of stripe s, period_rows() further on.
  [[nodiscard]] u64 period_stripes() const;
  [[nodiscard]] u64 period_rows() const;

  // The stripes that share their tiles lie this far apart, and there are spec().tile of them.
  [[nodiscard]] u32 tile_stride() const { return run_; }

  // The same placement under another tile and allowance of disorder. It does not search.
  [[nodiscard]] LayoutPtr retiled(u32 tile, u32 disorder) const;
  // The disorder at which tiles of that size spread consecutive stripes as widely as they ever do.
  [[nodiscard]] u64 disorder_wanted(u32 tile) const;

  // The distinct sets of strips that some stripe has on `slots`, for judging whether their loss is
  // survivable. Where that cannot be enumerated quickly, nothing.
  [[nodiscard]] std::optional<std::vector<std::vector<u32>>> strips_on(
      std::span<const Slot> slots, const Sparing& sparing) const;

  // How many whole domains, whichever they are, can be lost besides `missing` before some stripe
  // has lost more than spec().tolerance strips. 0 without domains.
  [[nodiscard]] u32 domains_tolerated(std::span<const Slot> missing, const Sparing& sparing) const;

  // At most 64 KiB, searched tables included. decode() is safe on any input, and never searches.
  // Equal inputs share one object.
  void encode(Encoder& out) const;
  static Result<std::shared_ptr<const Layout>> decode(Decoder& in);

  // The placement before tiling, for analysis.
  [[nodiscard]] const Arrangement& arrangement() const { return *arrangement_; }

 private:
  friend Result<LayoutPtr> make_layout(const LayoutSpec& spec);
  Layout() = default;
  static Result<LayoutPtr> parse(Decoder& in);
  static Result<Layout> build(LayoutSpec spec, std::vector<u8> table);

  LayoutSpec spec_;
  std::vector<u8> table_;  // What the family's search found.
  std::shared_ptr<const Arrangement> arrangement_;
  u32 run_ = 1;  // Untiled stripes that take turns until each has filled its tiles.
};

// May search, for some seconds at most. The same spec gives the same layout, but only the stored
// form is sure to give it in another version or on another machine.
Result<LayoutPtr> make_layout(const LayoutSpec& spec);

}  // namespace weft
