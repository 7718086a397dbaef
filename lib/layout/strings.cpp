// The layouts that keep the domain rule by construction: string, and its undeclustered baseline.
//
// A stripe keeps the rule together with the spare slots of its segment, so it keeps it under any
// sparing. Table: for each segment its floor, its spare slots, and its stripes' slots as a blob.
#include "lib/layout/segments.h"

#include <algorithm>
#include <numeric>
#include <tuple>

#include "lib/base/codec.h"
#include "lib/layout/domains.h"
#include "lib/layout/family.h"

namespace weft {
namespace {

constexpr u32 kTallestSegment = 8;
constexpr u32 kSegmentHeader = 6;  // At most, in bytes.
constexpr u32 kSharedWanted = 48;  // Stripes for each pair of slots: one more or less is then 2%.

class Dealer {
 public:
  explicit Dealer(const LayoutSpec& spec)
      : spec_(spec),
        domains_(domain_indices(spec)),
        limit_(std::max(spec.tolerance, 1U)),
        tallest_(std::clamp<u32>(kMaxTableBytes / spec.members / (spec.members + kSegmentHeader), 1,
                                 kTallestSegment)),
        stacker_(spec.members),
        spare_turns_(spec.members),
        last_spare_(spec.members) {}

  Segment next() {
    Segment segment;
    room_.assign(spec_.members, limit_);
    for (u32 i = 0; i < spec_.spares; ++i) segment.spares.push_back(pick_spare(segment.spares));
    std::vector<u8> open = identity(spec_.members);
    std::erase_if(open, [&](u8 slot) { return std::ranges::count(segment.spares, slot) > 0; });
    std::ranges::sort(open, {}, [&](u8 slot) { return std::pair(domains_[slot], slot); });

    // The height with the most stripes to a row.
    u32 rows = 1;
    u32 stripes = most_stripes(open, 1);
    for (u32 taller = 2; taller <= tallest_; ++taller) {
      const u32 more = most_stripes(open, taller);
      if (more * rows > stripes * taller) std::tie(rows, stripes) = std::pair(taller, more);
    }
    // Slots that the rule keeps from their share must not fall behind without bound.
    segment.floor = stacker_.rows() - std::min(stacker_.rows(), (spec_.spares + 1) * rows);
    stacker_.skip_to(segment.floor);

    // Dealt like cards, a slot's uses reach distinct stripes, and a domain's reach all evenly.
    const std::vector<u32> uses = apportion(open, rows, stripes);
    segment.slots.resize(size_t{stripes} * spec_.width);
    u32 card = 0;
    for (const u8 slot : open) {
      for (u32 i = 0; i < uses[slot]; ++i, ++card) {
        segment.slots[card % stripes * spec_.width + card / stripes] = slot;
      }
    }
    stacker_.add_with_spares(segment.slots, segment.spares);
    return segment;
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
  std::vector<u32> room_;  // For each domain, the strips it may have of a stripe of this segment.
};

// Puts last in each stripe the slots that are furthest behind their share of checks.
void choose_checks(const LayoutSpec& spec, std::vector<Segment>& segments) {
  std::vector<int> excess(spec.members);
  for (Segment& segment : segments) {
    for (size_t start = 0; start < segment.slots.size(); start += spec.width) {
      const Bytes stripe = Bytes(segment.slots).subspan(start, spec.width);
      std::ranges::sort(stripe, {}, [&](u8 slot) { return std::pair(-excess[slot], slot); });
      for (const u8 slot : stripe) excess[slot] -= static_cast<int>(spec.parity);
      for (const u8 slot : stripe.last(spec.parity)) excess[slot] += static_cast<int>(spec.width);
    }
  }
}

LayoutTable table_of(const std::vector<Segment>& segments) {
  Encoder out;
  for (const Segment& segment : segments) {
    out.number(segment.floor);
    out.raw(segment.spares);
    out.blob(segment.slots);
  }
  return out.take();
}

std::optional<LayoutTable> search_string(const LayoutSpec& spec) {
  const u64 wanted =
      u64{kSharedWanted} * spec.members * spec.members / std::max(spec.width - 1, 1U);
  Dealer dealer(spec);
  std::vector<Segment> segments;
  // Whole rounds, in which every slot has the same turns as a spare, unless even one is too long.
  for (u64 strips = 0, bytes = 0; strips < wanted || segments.size() % spec.members != 0;) {
    Segment segment = dealer.next();
    strips += segment.slots.size();
    bytes += segment.slots.size() + spec.spares + kSegmentHeader;
    if (bytes > kMaxTableBytes) {
      if (segments.size() > spec.members)
        segments.resize(round_down(segments.size(), spec.members));
      break;
    }
    segments.push_back(std::move(segment));
  }
  anneal(spec, segments);
  choose_checks(spec, segments);
  return table_of(segments);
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
  return table_of(deal_segments(spec, 1));
}

std::optional<Arrangement> arrange_orthogonal(const LayoutSpec& spec, ConstBytes table) {
  std::optional<Arrangement> result = arrange_string(spec, table);
  if (result) result->copies = spec.width / std::gcd(spec.width, spec.parity);
  return result;
}

}  // namespace

std::vector<Segment> deal_segments(const LayoutSpec& spec, u32 count) {
  Dealer dealer(spec);
  std::vector<Segment> segments(count);
  for (Segment& segment : segments) segment = dealer.next();
  return segments;
}

const LayoutFamily kString{.name = "string",
                           .summary = "declustered within the domain rule",
                           .has_spares = true,
                           .keeps_domains = true,
                           .weighs_read_costs = true,
                           .search = search_string,
                           .arrange = arrange_string};
const LayoutFamily kOrthogonal{.name = "orthogonal",
                               .summary = "fixed groups across the domains",
                               .keeps_domains = true,
                               .lacks = orthogonal_lacks,
                               .search = search_orthogonal,
                               .arrange = arrange_orthogonal};

}  // namespace weft
