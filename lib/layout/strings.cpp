// The layouts that keep the domain rule by construction: string, and its undeclustered baseline.
//
// A stripe keeps the rule together with the spare slots of its shelf, so it keeps it under any
// sparing. Table: for each shelf its floor, its spare slots, and its stripes' slots as a blob.
#include "lib/layout/shelves.h"

#include <algorithm>
#include <numeric>
#include <tuple>

#include "lib/base/codec.h"
#include "lib/layout/domains.h"
#include "lib/layout/family.h"

namespace weft {
namespace {

constexpr u32 kTallestShelf = 8;
constexpr u32 kShelfHeader = 6;    // At most, in bytes.
constexpr u32 kSharedWanted = 48;  // Stripes for each pair of slots: one more or less is then 2%.

class Dealer {
 public:
  explicit Dealer(const LayoutSpec& spec)
      : spec_(spec),
        domains_(domain_indices(spec)),
        limit_(std::max(spec.tolerance, 1U)),
        tallest_(std::clamp<u32>(kMaxTableBytes / spec.members / (spec.members + kShelfHeader), 1,
                                 kTallestShelf)),
        stacker_(spec.members),
        spare_turns_(spec.members),
        last_spare_(spec.members) {}

  Shelf next() {
    Shelf shelf;
    room_.assign(spec_.members, limit_);
    for (u32 i = 0; i < spec_.spares; ++i) shelf.spares.push_back(pick_spare(shelf.spares));
    std::vector<u8> open = identity(spec_.members);
    std::erase_if(open, [&](u8 slot) { return std::ranges::count(shelf.spares, slot) > 0; });
    std::ranges::sort(open, {}, [&](u8 slot) { return std::pair(domains_[slot], slot); });

    // The height with the most stripes to a row.
    u32 rows = 1;
    u32 stripes = most_stripes(open, 1);
    for (u32 taller = 2; taller <= tallest_; ++taller) {
      const u32 more = most_stripes(open, taller);
      if (more * rows > stripes * taller) std::tie(rows, stripes) = std::pair(taller, more);
    }
    // Slots that the rule keeps from their share must not fall behind without bound.
    shelf.floor = stacker_.rows() - std::min(stacker_.rows(), (spec_.spares + 1) * rows);
    stacker_.skip_to(shelf.floor);

    // Dealt like cards, a slot's uses reach distinct stripes, and a domain's reach all evenly.
    const std::vector<u32> uses = apportion(open, rows, stripes);
    shelf.slots.resize(size_t{stripes} * spec_.width);
    u32 card = 0;
    for (const u8 slot : open) {
      for (u32 i = 0; i < uses[slot]; ++i, ++card) {
        shelf.slots[card % stripes * spec_.width + card / stripes] = slot;
      }
    }
    stacker_.add_with_spares(shelf.slots, shelf.spares);
    return shelf;
  }

 private:
  // Slots take turns, and so do domains.
  u8 pick_spare(const std::vector<u8>& taken) {
    const auto rank = [&](u8 slot) {
      const bool barred = room_[domains_[slot]] == 0 || std::ranges::count(taken, slot) > 0;
      return std::tuple(barred, spare_turns_[slot], last_spare_[domains_[slot]]);
    };
    const u8 slot = std::ranges::min(identity(spec_.members), {}, rank);
    --room_[domains_[slot]];
    ++spare_turns_[slot];
    last_spare_[domains_[slot]] = ++picks_;
    return slot;
  }

  [[nodiscard]] u32 most_stripes(const std::vector<u8>& open, u32 rows) const {
    std::vector<u32> sizes(spec_.members);
    for (const u8 slot : open) ++sizes[domains_[slot]];
    for (auto stripes = static_cast<u32>(open.size() * rows / spec_.width);; --stripes) {
      u32 strips = 0;
      for (u32 domain = 0; domain < spec_.members; ++domain) {
        strips += std::min(stripes * room_[domain], sizes[domain] * std::min(rows, stripes));
      }
      if (strips >= stripes * spec_.width) return stripes;
    }
  }

  // How many strips each slot gets: the emptiest go first.
  [[nodiscard]] std::vector<u32> apportion(const std::vector<u8>& open, u32 rows,
                                           u32 stripes) const {
    std::vector<u32> uses(spec_.members);
    std::vector<u32> taken(spec_.members);
    const auto rank = [&](u8 slot) {
      const u32 domain = domains_[slot];
      const bool full =
          uses[slot] == std::min(rows, stripes) || taken[domain] == stripes * room_[domain];
      return full ? ~u32{0} : stacker_.height(slot) + uses[slot];
    };
    for (u32 i = 0; i < stripes * spec_.width; ++i) {
      const u8 slot = std::ranges::min(open, {}, rank);
      ++uses[slot];
      ++taken[domains_[slot]];
    }
    return uses;
  }

  const LayoutSpec& spec_;
  std::vector<u32> domains_;
  u32 limit_;
  u32 tallest_;
  Stacker stacker_;
  std::vector<u32> spare_turns_;  // For each slot.
  std::vector<u32> last_spare_;   // For each domain, the pick that last chose it.
  u32 picks_ = 0;
  std::vector<u32> room_;  // For each domain, the strips it may have of a stripe of this shelf.
};

// Puts last in each stripe the slots that are furthest behind their share of checks.
void choose_checks(const LayoutSpec& spec, std::vector<Shelf>& shelves) {
  std::vector<int> excess(spec.members);
  for (Shelf& shelf : shelves) {
    for (size_t start = 0; start < shelf.slots.size(); start += spec.width) {
      const Bytes stripe = Bytes(shelf.slots).subspan(start, spec.width);
      std::ranges::sort(stripe, {}, [&](u8 slot) { return std::pair(-excess[slot], slot); });
      for (const u8 slot : stripe) excess[slot] -= static_cast<int>(spec.parity);
      for (const u8 slot : stripe.last(spec.parity)) excess[slot] += static_cast<int>(spec.width);
    }
  }
}

LayoutTable table_of(const std::vector<Shelf>& shelves) {
  Encoder out;
  for (const Shelf& shelf : shelves) {
    out.number(shelf.floor);
    out.raw(shelf.spares);
    out.blob(shelf.slots);
  }
  return out.take();
}

std::optional<LayoutTable> search_string(const LayoutSpec& spec) {
  const u64 wanted =
      u64{kSharedWanted} * spec.members * spec.members / std::max(spec.width - 1, 1U);
  Dealer dealer(spec);
  std::vector<Shelf> shelves;
  // Whole rounds, in which every slot has the same turns as a spare, unless even one is too long.
  for (u64 strips = 0, bytes = 0; strips < wanted || shelves.size() % spec.members != 0;) {
    Shelf shelf = dealer.next();
    strips += shelf.slots.size();
    bytes += shelf.slots.size() + spec.spares + kShelfHeader;
    if (bytes > kMaxTableBytes) {
      if (shelves.size() > spec.members) shelves.resize(round_down(shelves.size(), spec.members));
      break;
    }
    shelves.push_back(std::move(shelf));
  }
  anneal(spec, shelves);
  choose_checks(spec, shelves);
  return table_of(shelves);
}

std::optional<Arrangement> arrange_string(const LayoutSpec& spec, ConstBytes table) {
  Decoder in(table);
  Stacker stacker(spec.members);
  do {
    stacker.skip_to(in.small(stacker.rows()));
    const ConstBytes spares = in.raw(spec.spares);
    const ConstBytes slots = in.blob();
    const auto is_spare = [&](u8 slot) { return std::ranges::count(spares, slot) > 0; };
    if (!in.ok() || !distinct_lists(slots, spec.width, spec.members) ||
        (spec.spares > 0 && !distinct_lists(spares, spec.spares, spec.members)) ||
        std::ranges::any_of(slots, is_spare)) {
      return std::nullopt;
    }
    stacker.add_with_spares(slots, spares);
  } while (!in.done());
  Arrangement result;
  result.pattern = stacker.take();
  return result;
}

std::optional<std::string> orthogonal_lacks(const LayoutSpec& spec) {
  const auto too_large = [&](const Domain& domain) {
    return domain.slots.size() * spec.width > size_t{spec.tolerance} * spec.members;
  };
  if (spec.spares > 0 || spec.members % spec.width != 0 ||
      std::ranges::any_of(spec.domains, too_large)) {
    return "no spares, and members that divide into groups of the width within the domain rule";
  }
  return std::nullopt;
}

std::optional<LayoutTable> search_orthogonal(const LayoutSpec& spec) {
  return table_of(deal_shelves(spec, 1));
}

std::optional<Arrangement> arrange_orthogonal(const LayoutSpec& spec, ConstBytes table) {
  std::optional<Arrangement> result = arrange_string(spec, table);
  if (result) result->copies = spec.width / std::gcd(spec.width, spec.parity);
  return result;
}

}  // namespace

std::vector<Shelf> deal_shelves(const LayoutSpec& spec, u32 count) {
  Dealer dealer(spec);
  std::vector<Shelf> shelves(count);
  for (Shelf& shelf : shelves) shelf = dealer.next();
  return shelves;
}

const LayoutFamily kString{.name = "string",
                           .summary = "declustered within the domain rule",
                           .has_spares = true,
                           .search = search_string,
                           .arrange = arrange_string};
const LayoutFamily kOrthogonal{.name = "orthogonal",
                               .summary = "fixed groups across the domains",
                               .lacks = orthogonal_lacks,
                               .search = search_orthogonal,
                               .arrange = arrange_orthogonal};

}  // namespace weft
