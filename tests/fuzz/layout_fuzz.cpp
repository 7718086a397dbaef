// Any bytes as a stored layout are refused, or give one that never puts two strips in a cell.
#include <algorithm>
#include <set>

#include "lib/layout/layout.h"

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  Decoder in({data, size});
  const Result<LayoutPtr> decoded = Layout::decode(in);
  if (!decoded) return 0;
  const Layout& layout = **decoded;
  const LayoutSpec& spec = layout.spec();

  // The bytes that are left say where to look and which slots are spared.
  const Stripe fits(layout.stripes_within(in.fixed(4)));
  Sparing sparing(spec.spares);
  for (std::optional<Slot>& holder : sparing) {
    const Slot slot(static_cast<u32>(in.fixed(1)));
    if (slot.value < spec.members && std::ranges::count(sparing, std::optional(slot)) == 0) {
      holder = slot;
    }
  }

  std::set<std::pair<Slot, Row>> used;
  std::vector<Cell> cells(spec.width);
  for (Stripe stripe = fits; used.size() < 500; ++stripe) {
    layout.place(stripe, sparing, cells);
    std::set<Slot> slots;
    for (const Cell& cell : cells) {
      WEFT_CHECK(cell.slot.value < spec.members && slots.insert(cell.slot).second);
      WEFT_CHECK(std::ranges::count(sparing, std::optional(cell.slot)) == 0);
      WEFT_CHECK(cell.row >= layout.first_row(stripe) && cell.row < layout.end_row(stripe + 1));
      WEFT_CHECK(used.emplace(cell.slot, cell.row).second);
    }
  }
  return 0;
}
