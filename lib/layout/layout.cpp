// Tiling and the stored form. Tiling stretches each row of an arrangement to `tile` rows. A run of
// its stripes is laid once in the first row of their tiles, then again in the second, and so on:
// consecutive stripes still visit many members, while a tile keeps one placement.
#include "lib/layout/layout.h"

#include <algorithm>
#include <bit>
#include <bitset>
#include <numeric>
#include <unordered_set>

#include "lib/base/interner.h"
#include "lib/layout/domains.h"
#include "lib/layout/family.h"

namespace weft {
namespace {

constexpr u32 kMaxRun = u32{1} << 16;
constexpr u64 kMaxRows = u64{1} << 44;

// A stripe's place in the tiling.
struct Turn {
  u64 start;   // The first untiled stripe of its run.
  u64 stripe;  // Its own.
  u64 pass;    // Its row within the tiles.
};

Turn turn_of(Stripe stripe, u64 run, u64 tile) {
  const u64 round = stripe.value / run;
  const u64 start = round / tile * run;
  return {start, start + stripe.value % run, round % tile};
}

// The untiled rows that a run should cover: enough for checks and spares to have moved on.
u64 depth_wanted(const LayoutSpec& spec, const Arrangement& arrangement) {
  return std::max(std::min(spec.members, 8U), std::min(4 * arrangement.pattern.rows, 16U));
}

// The rows by which a run can exceed its depth, where stripes lie across rows.
u64 overhang(const Arrangement& arrangement) {
  return arrangement.pattern.rows == 1 ? 0 : arrangement.disorder();
}

u32 choose_run(const LayoutSpec& spec, const Arrangement& arrangement) {
  if (spec.tile == 1 || spec.disorder == 0) return 1;
  const u64 allowed = std::max<u64>(spec.disorder / spec.tile, overhang(arrangement) + 1);
  const u64 depth = std::min(allowed - overhang(arrangement), depth_wanted(spec, arrangement));
  return static_cast<u32>(divide_up(depth * arrangement.band_stripes(), arrangement.pattern.rows));
}

LayoutSpec decode_spec(Decoder& in) {
  LayoutSpec spec;
  spec.name = in.text();
  for (u32* field : {&spec.members, &spec.width, &spec.parity, &spec.tolerance, &spec.spares}) {
    *field = in.small(kMaxMembers);
  }
  spec.tile = in.small(kMaxTile);
  spec.disorder = in.small(~u32{0});
  spec.domains.resize(in.small(kMaxMembers));
  for (Domain& domain : spec.domains) {
    domain.label = in.text();
    for (const u8 slot : in.blob()) domain.slots.emplace_back(slot);
  }
  spec.read_costs.resize(in.small(kMaxMembers));
  for (double& cost : spec.read_costs) cost = std::bit_cast<double>(in.fixed(8));
  return spec;
}

}  // namespace

void Layout::place(Stripe stripe, const Sparing& sparing, std::span<Cell> cells) const {
  const Turn turn = turn_of(stripe, run_, spec_.tile);
  arrangement_->place(turn.stripe, sparing, cells);
  for (Cell& cell : cells) cell.row = Row(cell.row.value * spec_.tile + turn.pass);
}

Row Layout::first_row(Stripe stripe) const {
  const u64 tile = spec_.tile;
  const Turn turn = turn_of(stripe, run_, tile);
  u64 row = std::min(arrangement_->first_row(turn.stripe) * tile + turn.pass,
                     arrangement_->first_row(turn.start + run_) * tile);
  if (turn.pass + 1 < tile) {
    row = std::min(row, arrangement_->first_row(turn.start) * tile + turn.pass + 1);
  }
  return Row(row);
}

Row Layout::end_row(Stripe stripe) const {
  const u64 tile = spec_.tile;
  const Turn turn = turn_of(stripe, run_, tile);
  u64 row = arrangement_->end_row(turn.start) * tile;
  if (turn.pass > 0) {
    row = std::max(row, (arrangement_->end_row(turn.start + run_) - 1) * tile + turn.pass);
  }
  if (turn.stripe > turn.start) {
    row = std::max(row, (arrangement_->end_row(turn.stripe) - 1) * tile + turn.pass + 1);
  }
  return Row(row);
}

u64 Layout::stripes_within(u64 rows) const {
  rows = std::min(rows, kMaxRows);
  u64 fits = 0;
  u64 too_many = rows * spec_.members / spec_.width + 1;
  while (too_many - fits > 1) {
    const u64 middle = std::midpoint(fits, too_many);
    if (end_row(Stripe(middle)).value <= rows) {
      fits = middle;
    } else {
      too_many = middle;
    }
  }
  return fits;
}

u64 Layout::disorder() const {
  const u64 stripes = arrangement_->band_stripes();
  u64 rows = 0;
  for (u64 start = 0; start < stripes; start += std::gcd(stripes, run_)) {
    rows = std::max(rows, arrangement_->end_row(start + run_) - arrangement_->first_row(start));
  }
  return rows * spec_.tile;
}

u64 Layout::period_stripes() const {
  return std::lcm(arrangement_->period_stripes(), run_) * spec_.tile;
}

u64 Layout::period_rows() const {
  return period_stripes() / arrangement_->band_stripes() * arrangement_->pattern.rows;
}

LayoutPtr Layout::retiled(u32 tile, u32 disorder) const {
  WEFT_CHECK(tile >= 1 && tile <= kMaxTile);
  auto layout = std::make_shared<Layout>(*this);
  layout->spec_.tile = tile;
  layout->spec_.disorder = disorder;
  layout->run_ = choose_run(layout->spec_, *arrangement_);
  return layout;
}

u64 Layout::disorder_wanted(u32 tile) const {
  return (depth_wanted(spec_, *arrangement_) + overhang(*arrangement_)) * tile;
}

std::optional<std::vector<std::vector<u32>>> Layout::strips_on(std::span<const Slot> slots,
                                                               const Sparing& sparing) const {
  using Set = std::bitset<kMaxMembers>;
  std::vector<std::vector<u32>> sets;
  if (slots.empty()) return std::vector<std::vector<u32>>(1);
  if (!arrangement_->enumerable()) return std::nullopt;
  Set wanted;
  for (const Slot slot : slots) wanted.set(slot.value);
  std::unordered_set<Set> seen;
  std::vector<Cell> cells(spec_.width);
  for (u64 stripe = 0; stripe < arrangement_->period_stripes(); ++stripe) {
    arrangement_->place(stripe, sparing, cells);
    Set strips;
    for (u32 i = 0; i < spec_.width; ++i) strips[i] = wanted[cells[i].slot.value];
    if (!seen.insert(strips).second) continue;
    sets.emplace_back();
    for (u32 i = 0; i < spec_.width; ++i) {
      if (strips[i]) sets.back().push_back(i);
    }
  }
  return sets;
}

u32 Layout::domains_tolerated(std::span<const Slot> missing, const Sparing& sparing) const {
  return count_domains_tolerated(spec_, *arrangement_, missing, sparing);
}

void Layout::encode(Encoder& out) const {
  out.text(spec_.name);
  for (const u32 field : {spec_.members, spec_.width, spec_.parity, spec_.tolerance, spec_.spares,
                          spec_.tile, spec_.disorder}) {
    out.number(field);
  }
  out.number(spec_.domains.size());
  for (const Domain& domain : spec_.domains) {
    out.text(domain.label);
    out.number(domain.slots.size());
    for (const Slot slot : domain.slots) out.fixed(slot.value, 1);
  }
  out.number(spec_.read_costs.size());
  for (const double cost : spec_.read_costs) out.fixed(std::bit_cast<u64>(cost), 8);
  out.number(run_);
  out.blob(table_);
}

Result<LayoutPtr> Layout::decode(Decoder& in) {
  static Interner<Layout> layouts;
  return layouts.decode(in, parse);
}

Result<LayoutPtr> Layout::parse(Decoder& in) {
  LayoutSpec spec = decode_spec(in);
  const u32 run = in.small(kMaxRun);
  const ConstBytes table = in.blob();
  if (in.ok() && !find_family(spec.name)) {
    return fail(Errc::kUnsupported, "the stored layout is of an unknown kind; use a newer Weft");
  }
  if (!in.require(run > 0 && table.size() <= kMaxTableBytes && admissible(spec))) {
    return fail(Errc::kCorrupt, "the stored layout is malformed");
  }
  Result<Layout> layout = build(std::move(spec), {table.begin(), table.end()});
  WEFT_TRY(layout);
  layout->run_ = run;
  return std::make_shared<const Layout>(*std::move(layout));
}

Result<Layout> Layout::build(LayoutSpec spec, std::vector<u8> table) {
  const LayoutFamily& family = **find_family(spec.name);
  std::optional<Arrangement> arrangement = family.arrange(spec, table);
  if (!arrangement || (family.search == nullptr && !table.empty())) {
    return fail(Errc::kCorrupt, "the table of layout {} is malformed", family.name);
  }
  arrangement->finish(spec);
  Layout layout;
  layout.run_ = choose_run(spec, *arrangement);
  layout.spec_ = std::move(spec);
  layout.spec_.name = family.name;
  layout.table_ = std::move(table);
  layout.arrangement_ = std::make_shared<const Arrangement>(*std::move(arrangement));
  return layout;
}

Result<LayoutPtr> make_layout(const LayoutSpec& spec) {
  WEFT_TRY(check_spec(spec));
  const LayoutFamily& family = **find_family(spec.name);
  std::optional<LayoutTable> table = family.search != nullptr ? family.search(spec) : LayoutTable{};
  if (!table) {
    return fail(Errc::kInvalid,
                "no {} layout was found for {} members, width {} and --spares {}; try {}",
                family.name, spec.members, spec.width, spec.spares, alternatives(spec));
  }
  WEFT_CHECK(table->size() <= kMaxTableBytes);
  Result<Layout> layout = Layout::build(spec, *std::move(table));
  WEFT_CHECK(layout.ok());
  if (!spec.domains.empty() && !keeps_domain_rule(layout->spec(), layout->arrangement())) {
    return fail(Errc::kInvalid,
                "layout {} puts more strips of a stripe in one domain than the code can lose; use "
                "--layout {}",
                family.name, default_family({.domains = true}).name);
  }
  return std::make_shared<const Layout>(*std::move(layout));
}

}  // namespace weft
