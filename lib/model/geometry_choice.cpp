// Chooses a geometry, as lib/model/geometry.h declares.
#include <algorithm>

#include "lib/base/text.h"
#include "lib/code/catalog.h"
#include "lib/layout/domains.h"
#include "lib/layout/family.h"
#include "lib/model/geometry.h"
#include "lib/model/hard_disks.h"

namespace weft {
namespace {

// A stored matrix never goes back to its file, which may be gone or be another by now.
Result<CodePtr> at_width(const CodePtr& code, u32 width) {
  if (code->width() == width) return code;
  if (!code->name().starts_with(kFilePrefix)) return make_code(code->name(), width);
  return fail(Errc::kInvalid,
              "the array's matrix has width {}; for width {}, name another code with --code",
              code->width(), width);
}

constexpr u64 kLargestDefaultTile = kMiB;
constexpr u64 kSmallestMember = 32 * kMiB;
constexpr u32 kSparedFrom = 6;  // Members.
constexpr u32 kLeastData = 4;   // Strips of a stripe, by default.
constexpr u32 kMostData = 8;
// A member holds so many periods that the last, unfinished one unbalances nothing.
constexpr u64 kPeriodsWanted = 64;
constexpr u64 kLongPeriod = 2048;  // Rows. Longer periods are well balanced in their parts.

// A request with only the width and the spares left open.
struct GeometryDraft {
  GeometryRequest request;
  const LayoutFamily* family = nullptr;
  u32 members = 0;
  u64 member_size = 0;
  const Geometry* present = nullptr;

  [[nodiscard]] LayoutSpec spec(const Code& code, u32 spares) const {
    // Where every strip serves reads, the layout still needs some to call checks and rotate.
    return {.name = std::string(family->name),
            .members = members,
            .width = code.width(),
            .parity = code.check_strips() > 0 ? code.check_strips() : code.tolerance(),
            .tolerance = code.tolerance(),
            .spares = spares,
            .domains = *request.domains,
            .read_costs = *request.read_costs};
  }

  [[nodiscard]] bool keeps_tiles_in_order() const {
    return present != nullptr && !request.rotating && has_tiles_in_order(*present->layout);
  }

  // The length of the tiles if they are to be filled in order, otherwise 0.
  [[nodiscard]] u64 tile_in_order() const {
    if (keeps_tiles_in_order()) return *request.tile;
    const u64 longest = request.rotating.value_or(false) ? hard_disk_tile(member_size) : 0;
    return longest == 0 ? 0 : request.tile.value_or(longest);
  }

  [[nodiscard]] Result<CodePtr> code(u32 width) const {
    return request.code ? make_code(*request.code, width) : at_width(present->code, width);
  }
};

Status inherit(const Geometry& present, u32 members, GeometryRequest& request) {
  const LayoutSpec& old = present.layout->spec();
  if (!request.domains && !old.domains.empty() && members != old.members) {
    return fail(Errc::kInvalid,
                "the array has failure domains and its members change; give --domain for all of "
                "the members to be");
  }
  if (!request.domains) request.domains = old.domains;
  if (!request.read_costs && members == old.members) request.read_costs = old.read_costs;
  if (!request.layout && (request.domains->empty() || !old.domains.empty())) {
    request.layout = old.name;
  }
  request.spares = request.spares.value_or(old.spares);
  if (request.rotating) return {};
  request.strip = request.strip.value_or(present.strip);
  request.tile = request.tile.value_or(std::max(old.tile * present.strip, *request.strip));
  return {};
}

std::string default_code(const GeometryRequest& request, u32 members) {
  const u32 width = request.width.value_or(members - std::min(request.spares.value_or(0), members));
  if (width <= 2) return default_mirror_code();
  return default_parity_code(members < kSparedFrom && width <= 4 ? 1 : 2);
}

std::string default_layout(const GeometryRequest& request) {
  const LayoutNeeds needs{.domains = request.domains && !request.domains->empty(),
                          .read_costs = request.read_costs && !request.read_costs->empty()};
  return std::string(default_family(needs).name);
}

Result<GeometryDraft> draft_of(GeometryRequest request, u32 members, u64 member_size,
                               const Geometry* present) {
  WEFT_TRY(check_spec({.members = members, .width = 1, .spares = request.spares.value_or(0)}));
  if (present != nullptr) {
    WEFT_TRY(inherit(*present, members, request));
  } else if (!request.code) {
    request.code = default_code(request, members);
  }
  if (!request.domains) request.domains.emplace();
  if (!request.read_costs) request.read_costs.emplace();
  request.strip = request.strip.value_or(kDefaultStrip);
  if (*request.strip == 0) return fail(Errc::kInvalid, "a strip cannot be empty; try --strip 64K");
  if (request.tile &&
      (*request.tile < *request.strip || *request.tile / *request.strip >= kMaxTile)) {
    return fail(Errc::kInvalid, "a tile holds 1 to {} strips of {}; use a --tile from {} up",
                kMaxTile - 1, format_size(*request.strip), format_size(*request.strip));
  }

  const std::string usual = default_layout(request);
  const Result<const LayoutFamily*> family = find_family(request.layout.value_or(usual));
  WEFT_TRY(family);
  if (!request.read_costs->empty() && !(*family)->weighs_read_costs) {
    return fail(Errc::kInvalid, "layout {} takes no account of read costs; use --layout {}",
                (*family)->name, usual);
  }
  if (present != nullptr && !request.width && !(*family)->full_width) {
    const LayoutSpec& old = present->layout->spec();
    const bool fits = old.width + *request.spares <= members;
    if (fits || !(*find_family(old.name))->full_width) request.width = old.width;
  }
  return GeometryDraft{std::move(request), *family, members, std::max(member_size, kSmallestMember),
                       present};
}

// The largest tile that leaves the layout its full spread, and the member many periods. Tiles cost
// streams on hard disks, so only a rebuild that would skip most of each survivor gets them.
u32 default_tile(const Layout& layout, u64 strip, u64 rows) {
  u32 tile = 1;
  if (layout.spec().members - 1 <= 4 * layout.spec().width) return tile;
  for (u32 next = 2; next * strip <= kLargestDefaultTile; next *= 2) {
    if (layout.disorder_wanted(next) > layout.spec().disorder ||
        std::min(layout.period_rows(), kLongPeriod) * next * kPeriodsWanted > rows) {
      break;
    }
    tile = next;
  }
  return tile;
}

bool same_but_for_tiles(const LayoutSpec& a, const LayoutSpec& b) {
  LayoutSpec other = b;
  other.tile = a.tile;
  other.disorder = a.disorder;
  return a == other;
}

Result<Geometry> build(const GeometryDraft& draft, u32 width, u32 spares) {
  WEFT_TRY(check_spec({.members = draft.members, .width = width, .spares = spares}));
  const Result<CodePtr> code = draft.code(width);
  WEFT_TRY(code);
  const GeometryRequest& request = draft.request;
  const u64 strip = strip_for(**code, *request.strip);
  const u64 rows = draft.member_size / strip;

  LayoutSpec spec = draft.spec(**code, spares);
  // A migration's gap must hold the disorder of two layouts. 0 would ask for tiles in order.
  const auto disorder =
      static_cast<u32>(std::max<u64>(std::clamp(draft.member_size / 512, kMiB, kGiB) / strip, 1));
  spec.disorder = disorder;
  // Long tiles stretch whatever disorder the search spends.
  if (const u64 tile = draft.tile_in_order(); tile != 0) {
    spec.disorder =
        static_cast<u32>(std::min<u64>(hard_disk_disorder(draft.member_size) / tile, disorder));
  }
  LayoutPtr layout = draft.present != nullptr ? draft.present->layout : nullptr;
  const bool same_placement = layout != nullptr && same_but_for_tiles(layout->spec(), spec);
  if (!same_placement) {
    const Result<LayoutPtr> made = make_layout(spec);
    WEFT_TRY(made);
    layout = *made;
  }
  // In strips as they were asked for, so that a tile equal to the strip stays one strip.
  const u32 tile = request.tile ? strips_in_tile(*request.tile, *request.strip)
                                : default_tile(*layout->retiled(1, disorder), strip, rows);
  const bool in_order = draft.keeps_tiles_in_order();
  if (!same_placement || tile != layout->spec().tile || strip != draft.present->strip ||
      in_order != has_tiles_in_order(*layout)) {
    layout = layout->retiled(tile, in_order ? 0 : disorder);
  }
  if (2 * layout->disorder() > rows) {
    return fail(Errc::kInvalid,
                "at width {}, layout {} fills members in steps of {}, too much for members of {}; "
                "use a smaller --tile or --strip, or another --width or --layout",
                width, spec.name, format_size(layout->disorder() * strip),
                format_size(draft.member_size));
  }
  return Geometry{*code, layout, strip};
}

// Wide enough to waste little on checks, narrow enough that a rebuild into spare space gains.
u32 ideal_width(const GeometryDraft& draft, const Code& narrowest, u32 spares) {
  const u32 all = draft.members - spares;
  const u32 checks = narrowest.tolerance();
  if (draft.family->full_width || checks == 0) return all;
  const Result<CodePtr> wider = draft.code(narrowest.width() + 1);
  const bool copies = wider && (*wider)->data_elements() == narrowest.data_elements();
  if (copies && draft.members >= kSparedFrom) return narrowest.width();
  u32 width = kMostData + checks;
  if (spares > 0) width = std::clamp(draft.members * 2 / 3, kLeastData + checks, width);
  width = std::min(width, all);

  // A domain with more than its share of the members would be left partly empty.
  const LayoutSpec spec = draft.spec(narrowest, spares);
  for (const Domain& domain : spec.domains) {
    const size_t share = size_t{checks} * draft.members / std::max<size_t>(domain.slots.size(), 1);
    width = std::min(width, std::max(static_cast<u32>(share), 2 * checks + spares) - spares);
  }
  return width;
}

// The widths to try, best first.
Result<std::vector<u32>> candidate_widths(const GeometryDraft& draft, const Code& narrowest,
                                          u32 spares) {
  if (draft.request.width) return std::vector{*draft.request.width};
  if (draft.family->full_width) return std::vector{draft.members - spares};
  Result<std::vector<u32>> widths = code_widths(narrowest.name());
  WEFT_TRY(widths);
  std::ranges::reverse(widths->begin(),
                       std::ranges::upper_bound(*widths, ideal_width(draft, narrowest, spares)));
  return widths;
}

// The code at the width asked for, or at its least.
Result<CodePtr> sample_code(const GeometryDraft& draft) {
  if (!draft.request.code) return draft.present->code;
  if (draft.request.width) return draft.code(*draft.request.width);
  const Result<std::vector<u32>> widths = code_widths(*draft.request.code);
  WEFT_TRY(widths);
  if (widths->front() + draft.request.spares.value_or(0) > draft.members) {
    return fail(Errc::kInvalid,
                "{} needs at least {} members besides the spares; use more members, fewer spares "
                "or another --code",
                *draft.request.code, widths->front());
  }
  return draft.code(widths->front());
}

// The counts of spares to try, best first.
std::vector<u32> candidate_spares(const GeometryDraft& draft, const Code& code) {
  if (draft.request.spares) return {*draft.request.spares};
  // Among few domains a spare would leave stripes more checks than data.
  const bool crowded = !draft.request.width && !draft.request.domains->empty() &&
                       domain_room(draft.spec(code, 0)) <= 2 * code.tolerance();
  if (draft.members < kSparedFrom || !draft.family->has_spares || code.tolerance() == 0 ||
      crowded) {
    return {0};
  }
  return {1, 0};
}

double data_share(const Code& code) { return 1.0 * code.data_elements() / code.positions(); }

// The domains and read costs of the slots that are not lost, under their new numbers.
void renumber(const LayoutSpec& old, std::span<const Slot> lost, GeometryRequest& request) {
  const auto is_lost = [&](Slot slot) { return std::ranges::count(lost, slot) > 0; };
  request.domains = old.domains;
  for (Domain& domain : *request.domains) {
    std::erase_if(domain.slots, is_lost);
    for (Slot& slot : domain.slots) {
      slot = slot - static_cast<u32>(std::ranges::count_if(lost, [&](Slot x) { return x < slot; }));
    }
  }
  std::erase_if(*request.domains, [](const Domain& domain) { return domain.slots.empty(); });
  request.read_costs.emplace();
  for (u32 slot = 0; slot < old.read_costs.size(); ++slot) {
    if (!is_lost(Slot(slot))) request.read_costs->push_back(old.read_costs[slot]);
  }
}

}  // namespace

Result<Geometry> choose_geometry(const GeometryRequest& request, u32 members, u64 member_size,
                                 const Geometry* present) {
  const Result<GeometryDraft> draft = draft_of(request, members, member_size, present);
  WEFT_TRY(draft);
  const Result<CodePtr> sample = sample_code(*draft);
  WEFT_TRY(sample);
  // If nothing works, the complaint is about the best width with the fewest spares.
  Error complaint;
  for (const u32 spares : candidate_spares(*draft, **sample)) {
    const Result<std::vector<u32>> widths = candidate_widths(*draft, **sample, spares);
    WEFT_TRY(widths);
    for (const u32 width : *widths) {
      if (width != widths->front()) {
        const Result<CodePtr> code = draft->code(width);
        if (!code || !admissible(draft->spec(**code, spares))) continue;
      }
      Result<Geometry> geometry = build(*draft, width, spares);
      // The media have no say in code, width and spares, and cannot make a choice fail.
      if (geometry && request.rotating.value_or(false))
        return for_hard_disks(*geometry, request, member_size).value_or(*geometry);
      if (geometry) return geometry;
      if (width == widths->front()) complaint = geometry.error();
      // Searches take seconds, and what failed for lack of a design or of room fails wider too.
      if (width > widths->front()) break;
    }
  }
  return complaint;
}

Result<Geometry> regroup_geometry(const Geometry& present, std::span<const Slot> lost,
                                  u64 member_size, u64 size, const SizeOf& size_of) {
  const LayoutSpec& old = present.layout->spec();
  if (lost.empty()) {
    return fail(Errc::kRefused, "no member is lost, so there is nothing to regroup");
  }
  const u32 members = old.members - static_cast<u32>(lost.size());
  GeometryRequest request;
  renumber(old, lost, request);
  request.spares = old.spares - std::min(old.spares, static_cast<u32>(lost.size()));
  request.layout = default_layout(request);
  const u32 widest = members - *request.spares;
  const Result<u64> capacity = size_of(present);
  WEFT_TRY(capacity);
  // In members' worth of data, less a margin for rounding.
  const double needed = 0.999 * static_cast<double>(size) / static_cast<double>(*capacity) *
                        data_share(*present.code) * (old.members - old.spares);
  // What tiles in order leave over at the end of a member may come out of the migration's gap.
  const u64 least = has_tiles_in_order(*present.layout) ? size - hard_disk_disorder(size) : size;
  u64 most = 0;
  for (u32 width = old.width; width <= widest; ++width) {
    // Searches take time, so widths that cannot do are passed over.
    const Result<CodePtr> code = at_width(present.code, width);
    if (!code || (data_share(**code) * widest < needed && width < widest)) continue;
    request.width = width;
    // Without tiles, nothing is left over at the end of a member.
    for (const std::optional<u64> tile : {std::optional<u64>(), std::optional(present.strip)}) {
      request.tile = tile;
      Result<Geometry> geometry = choose_geometry(request, members, member_size, &present);
      if (!geometry) break;
      const Result<u64> room = size_of(*geometry);
      if (room && *room >= least) return geometry;
      if (room) most = std::max(most, *room);
    }
  }
  return fail(
      Errc::kRefused,
      "no stripes of {} on the {} surviving members hold the array's {}{}; replace the lost "
      "member, or migrate with --remove and a smaller --size",
      present.code->name(), members, format_size(size),
      most > 0 ? fmt::format(" (at most {})", format_size(most)) : "");
}

}  // namespace weft
