#include "tests/sim/world.h"

#include <cstdlib>

#include "lib/array/state/shape.h"
#include "lib/base/hash.h"
#include "tests/sim/meter.h"
#include "tests/sim/table_pages.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr const char* kName = "sim";
constexpr u64 kMostBusyTurns = 500;

Result<Geometry> build_geometry(const Blueprint& plan) {
  static std::map<std::pair<std::string, u32>, Result<CodePtr>> known;
  const std::pair key(plan.code, plan.width);
  if (!known.contains(key)) known.emplace(key, make_code(plan.code, plan.width));
  const Result<CodePtr>& code = known.at(key);
  WEFT_TRY(code);
  LayoutSpec spec{.name = plan.layout,
                  .members = plan.members,
                  .width = plan.width,
                  .parity = (*code)->check_strips(),
                  .tolerance = (*code)->tolerance(),
                  .spares = plan.spares,
                  .tile = plan.tile};
  if (plan.layout == "string" || plan.layout == "orthogonal") {
    spec.domains.resize(plan.width);
    for (u32 slot = 0; slot < plan.members; ++slot) {
      spec.domains[slot % plan.width].label = fmt::format("d{}", slot % plan.width);
      spec.domains[slot % plan.width].slots.emplace_back(slot);
    }
  }
  Result<LayoutPtr> layout = make_layout(spec);
  WEFT_TRY(layout);
  return Geometry{*code, *layout, u64{plan.lanes} * (*code)->elements() * kBlockSize};
}

u64 from_environment(const char* name, u64 otherwise) {
  const char* text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return text != nullptr ? std::stoull(text) : otherwise;
}

Task<> run_to_the_end(World& world, const std::function<Task<>(World&)>& scenario) {
  co_await scenario(world);
  world.cancel_crash();
  (void)co_await world.stop();
}

Rotation rotation_for(u64 seed) {
  if (seed % 3 == 0) return Rotation::kAll;
  return seed % 12 == 2 ? Rotation::kEveryOther : Rotation::kNone;
}

}  // namespace

std::string Blueprint::text() const {
  return fmt::format("{} of width {} on {} with {} members, {} spares, {} lanes, tile {}", code,
                     width, layout, members, spares, lanes, tile);
}

Result<Geometry> Blueprint::geometry() const {
  static std::map<std::string, Result<Geometry>> known;  // Some take a search.
  const std::string key = fmt::format("{} {} {} {} {}", code, width, layout, members, spares);
  auto found = known.find(key);
  if (found == known.end())
    meter::overlook([&] { found = known.emplace(key, build_geometry(*this)).first; });
  WEFT_TRY(found->second);
  const CodePtr& made = found->second->code;
  return Geometry{made, found->second->layout->retiled(tile, LayoutSpec().disorder),
                  u64{lanes} * made->elements() * kBlockSize};
}

class World::Memory final : public LastingMemory {
 public:
  explicit Memory(u64 boot) : boot_(boot) {}
  Bytes bytes() override { return buffer_.bytes(); }
  Status reset(u64 size) override {
    buffer_.reset(size);
    std::ranges::fill(bytes(), u8{0});
    return {};
  }
  [[nodiscard]] u64 boot() const override { return boot_; }

 private:
  UncountedBuffer buffer_;  // Only the running engine's counts, not what a crash left.
  u64 boot_;
};

World::World(u64 seed)
    : loop(seed),
      random(~seed),
      rotation(rotation_for(seed)),
      memory_(std::make_unique<Memory>(0)) {
  settings.cache_size = kMinCacheSize;
}

World::~World() {
  if (std::getenv("WEFT_DIGEST") == nullptr) return;
  std::string all;
  for (const Medium& medium : media) all += fmt::format("{:x} ", medium.digest);
  for (const Event& event : events) all += event.kind + event.member + event.text;
  fmt::print("digest {:016x}\n", hash({reinterpret_cast<const u8*>(all.data()), all.size()}));
}

Medium& World::add_medium(u64 size) {
  Medium& medium =
      media.emplace_back(Medium{.path = fmt::format("disk{}", media.size()), .size = size});
  medium.rotating =
      rotation == Rotation::kAll || (rotation == Rotation::kEveryOther && media.size() % 2 == 1);
  return medium;
}

Medium& World::medium_at(const std::string& path) { return media.at(std::stoul(path.substr(4))); }

DiskPtr World::open_disk(Medium& medium) {
  const auto on_command = [this] {
    check_memory();
    if (planned_crash_ && commands_ >= planned_crash_->first) crash(planned_crash_->second);
    if (commands_ == halt_at_) halt();
    busy_turns_ = 0;
    WEFT_CHECK(++commands_ < most_commands && "no progress");
  };
  auto disk = std::make_shared<SimDisk>(medium, random, on_command, settings.member_timeout);
  if (crashed_) ++medium.connection;
  return disk;
}

std::vector<DiskPtr> World::add_members(const Geometry& geometry, u64 size) {
  std::vector<DiskPtr> disks(geometry.layout->spec().members);
  for (DiskPtr& disk : disks) disk = open_disk(add_medium(size));
  return disks;
}

void World::choose_format() {
  format = random.one_in(4) ? 1 : 2;
  if (format == 2)
    segmenting = {random.between(2, random.one_in(4) ? 24 : 6), random.between(8, 20)};
  trace(fmt::format("format {}, segments of {}, {} spare places", format, segmenting.segment_blocks,
                    segmenting.spare_places));
}

Areas World::new_areas(u64 size) const {
  return format == 1 ? Areas::within(size, journal_blocks)
                     : Areas::within(size, journal_blocks, segmenting);
}

Areas World::areas_of(const Medium& medium) const {
  const std::optional<Label> label = label_on(medium);
  return label ? label->areas : new_areas(medium.size);
}

Dimensions World::dimensions_of(u64 ring, u64 blocks) const {
  return {journal_blocks, ring, blocks, format, segmenting.segment_blocks, segmenting.spare_places};
}

Task<> World::create(const Geometry& geometry, u64 blocks, u64 gap, u64 extra_journal) {
  journal_blocks = 2 * geometry.strip_blocks() + 64 + extra_journal;
  const Shape shape{.geometry = geometry, .blocks = blocks};
  const u64 least = shape.depth() + gap + 1;
  u64 size = (least - 1 + journal_blocks) * kBlockSize + 2 * kLabelZone;
  u64 ring = 0;
  while ((ring = ring_within(new_areas(size).data_blocks)) < least)
    size += round_up(least - ring, 64) / 8 * kBlockSize;
  const std::vector<DiskPtr> disks = add_members(geometry, size);
  const Dimensions dimensions = dimensions_of(ring, blocks);
  expect(co_await create_array(kName, geometry, disks, dimensions), "create");
}

Task<> World::create_real(const Geometry& geometry, u64 member_size, bool short_journal) {
  const std::vector<DiskPtr> disks = add_members(geometry, member_size);
  segmenting = Segmenting::usual(member_size);
  if (!short_journal) {
    expect(co_await create_array_in_format(kName, geometry, disks, format), "create");
    const Result<Examination> label = co_await examine(disks[0]);
    if (label) journal_blocks = label->journal_bytes / kBlockSize;
    co_return;
  }
  journal_blocks = 2 * geometry.strip_blocks() + 128;
  const Dimensions dimensions =
      dimensions_of(ring_within(new_areas(member_size).data_blocks),
                    *array_size(geometry, member_size, format) / kBlockSize);
  expect(co_await create_array(kName, geometry, disks, dimensions), "create");
}

Task<Status> World::start(bool read_only, bool force) {
  WEFT_CHECK(!engine);
  if (next_memory_) memory_ = std::move(next_memory_);
  crashed_ = false;
  loop.turn_time = 1ns;
  const std::vector<std::string> none;
  std::vector<DiskPtr> disks = co_await find_members(none, none);
  for (size_t i = disks.size(); i > 1; --i) std::swap(disks[i - 1], disks[random.below(i)]);
  const OpenOptions options{kName, settings, read_only, force, "", last_use};
  trace(read_only ? "start read-only" : "start");
  meter::reset();
  cache_size_ = settings.cache_size;
  Result<std::unique_ptr<Engine>> opened = co_await Engine::open(*this, std::move(disks), options);
  check_memory();
  if (!opened) {
    cache_size_ = 0;
    co_return opened.error();
  }
  engine = std::move(*opened);
  co_return Status();
}

Task<Status> World::stop() {
  if (!engine) co_return Status();
  trace("stop");
  const Model::Moment moment = model.begin_flush();
  const bool read_only = engine->device().read_only();
  const Status status = co_await engine->close();
  if (status && !crashed_ && !read_only) model.end_flush(moment);
  check_memory();
  cache_size_ = 0;
  engine.reset();
  co_return status;
}

World::Snapshot World::snapshot() const {
  Snapshot taken{.model = model};
  for (const Medium& medium : media) taken.images.push_back(medium.image);
  return taken;
}

void World::restore(const Snapshot& snapshot) {
  model = snapshot.model;
  for (size_t i = 0; i < media.size(); ++i) media[i].image = snapshot.images[i];
}

Bytes World::memory_left() { return next_memory_->bytes(); }

void World::crash(Crash kind) {
  trace(kind == Crash::kKill ? "kill" : "power cut");
  planned_crash_.reset();
  if (!crashed_) crashed_at_ = now();
  for (Medium& medium : media) medium.disconnect(random, kind == Crash::kPowerCut);
  if (kind == Crash::kPowerCut) {
    next_memory_ = std::make_unique<Memory>(memory_->boot() + 1);
    model.cut_power();
    lost_power_ = true;
  } else if (!crashed_) {
    next_memory_ = std::make_unique<Memory>(memory_->boot());
    WEFT_CHECK(next_memory_->reset(memory_->bytes().size()));
    std::ranges::copy(memory_->bytes(), next_memory_->bytes().begin());
  }
  crashed_ = true;
}

void World::halt_after(u64 commands) {
  halt_at_ = std::min(halt_at_, commands_ + commands);
  loop.on_busy_turn = [this] {
    if (++busy_turns_ == kMostBusyTurns) halt();
  };
}

void World::halt() {
  if (std::exchange(halted_, true)) return;
  crash(Crash::kPowerCut);
  loop.turn_time = 10ms;  // Whoever is to stop the engine may be asleep.
}

Task<Status> World::read(Sectors sectors) { return read_and_check(sectors, false); }

Task<Status> World::read_and_check(Sectors sectors, bool settle) {
  const UncountedBuffer buffer(sectors.bytes());
  const Instant began = now();
  const Model::Moment moment = model.present();
  const Status status = co_await engine->device().read(sectors.offset(), buffer.bytes());
  check_bounds("a read", began);
  if (crashed_) co_return status;
  if (!losses_expected)
    expect(status, fmt::format("read of sectors {} to {}", sectors.first, sectors.end));
  for (u64 sector = sectors.first; status && sector < sectors.end; ++sector) {
    const std::optional<u64> value =
        Model::value_of(sector, buffer.data() + (sector - sectors.first) * kSectorSize);
    if (!value || !model.observe(sector, *value, moment)) {
      fault(fmt::format("sector {} reads as {}", sector,
                        value ? fmt::format("write {}", *value) : "invented bytes"));
    } else if (settle) {
      model.settle(sector, *value, lost_power_);
    }
  }
  co_return status;
}

Task<Status> World::write(Sectors sectors, bool fua) { return change(sectors, ++last_value_, fua); }

Task<Status> World::zero(Sectors sectors, bool fua) { return change(sectors, 0, fua); }

Task<Status> World::change(Sectors sectors, u64 value, bool fua) {
  if (crashed_) co_return fail(Errc::kGone, "crashed");
  trace(fmt::format("write {} to sectors {} to {}{}", value, sectors.first, sectors.end,
                    fua ? ", FUA" : ""));
  const Model::Moment moment = model.begin_write(sectors, value);
  lost_power_ = false;
  const Instant began = now();
  Status status;
  if (value == 0) {
    status = co_await engine->device().zero(sectors.offset(), sectors.bytes(), fua);
  } else {
    const UncountedBuffer buffer(sectors.bytes());
    for (u64 sector = sectors.first; sector < sectors.end; ++sector) {
      Model::fill(value, sector, buffer.data() + (sector - sectors.first) * kSectorSize);
    }
    status = co_await engine->device().write(sectors.offset(), buffer.bytes(), fua);
  }
  check_bounds(value == 0 ? "a trim" : "a write", began);
  using enum Model::Outcome;
  const Model::Outcome success = fua ? kDurable : kAcknowledged;
  model.end_write(sectors, moment, status && !crashed_ ? success : kFailed);
  expect(status, "write");
  co_return status;
}

Task<Status> World::flush() {
  const Model::Moment moment = model.begin_flush();
  const Instant began = now();
  const Status status = co_await engine->device().flush();
  check_bounds("a flush", began);
  if (status && !crashed_) model.end_flush(moment);
  trace(status && !crashed_ ? "flushed" : "flush failed");
  expect(status, "flush");
  co_return status;
}

Task<> World::check_extents(Sectors sectors) {
  const Instant began = now();
  const Model::Moment moment = model.present();
  const auto extents = co_await engine->device().extents(sectors.offset(), sectors.bytes(), 8);
  check_bounds("block status", began);
  if (crashed_) co_return;
  if (!extents) {
    expect(extents.error(), "block status");
    co_return;
  }
  u64 sector = sectors.first;
  for (const Extent& extent : *extents) {
    if (extent.length == 0) fault("an extent is empty");
    const Sectors some{sector, sector + extent.length / kSectorSize};
    sector = some.end;
    if (extent.allocated) continue;
    if (const std::optional<u64> data = model.first_with_data(some, moment))
      fault(fmt::format("sector {} is called free", *data));
  }
  if (sector > sectors.end) fault("the extents are too long");
}

Task<> World::verify(bool settle) {
  for (Sectors run : model.touched()) {
    run.end = std::min(run.end, everything().end);
    for (u64 first = run.first; first < run.end && !crashed_;) {
      const Sectors some{first, std::min(run.end, first + (losses_expected ? 8 : 2048))};
      (void)co_await read_and_check(some, settle);
      first = some.end;
    }
  }
}

Task<> World::wait_for_jobs() {
  const Instant deadline = now() + 2h;
  for (Duration nap = 1ms; !crashed_; nap = std::min<Duration>(nap * 5 / 4, 5s)) {
    const Report report = engine->report();
    if (!report.job && !report.rebuild_in) break;
    if (now() > deadline) {
      fault("the jobs never end");
      break;
    }
    co_await sleep_for(nap);
  }
}

void World::check_memory() {
  const auto used = meter::take_peak() + memory_->bytes().size();
  if (cache_size_ == 0 || crashed_) return;
  cache_size_ = std::max(cache_size_, settings.cache_size);
  if (used > cache_size_ + memory_allowance && first_fault_.empty()) {
    fault(fmt::format("the engine holds {} KiB with a cache of {} KiB", used / kKiB,
                      cache_size_ / kKiB));
  }
}

void World::check_bounds(const char* request, Instant began) {
  check_memory();
  const Duration waited = (crashed_ ? crashed_at_ : now()) - began;
  if (waited > longest_wait.value_or(2 * settings.member_timeout + 5s))
    fault(fmt::format("{} took {:.1f} s", request, std::chrono::duration<double>(waited).count()));
}

void World::fault(const std::string& what) {
  trace("FAULT: " + what);
  if (first_fault_.empty()) first_fault_ = what;
}

void World::expect(const Status& status, const std::string& what) {
  if (!status && !crashed_ && !errors_expected) fault(what + " failed: " + status.error().message);
}

void World::trace(const std::string& what) const {
  static const bool wanted = from_environment("WEFT_TRACE", 0) != 0;
  if (wanted) fmt::print("{:.6f} {}\n", std::chrono::duration<double>(now() - 1h).count(), what);
}

Task<std::vector<DiskPtr>> World::find_members(std::vector<std::string> held,
                                               std::vector<std::string> /*last_seen*/) {
  std::vector<DiskPtr> disks;
  for (Medium& medium : media) {
    if (!crashed_ && medium.can_be_opened() && std::ranges::count(held, medium.path) == 0)
      disks.push_back(open_disk(medium));
  }
  co_return disks;
}

LastingMemory& World::memory() { return *memory_; }

void World::notify(const Event& event) {
  if (crashed_) return;
  trace(fmt::format("event {} {}: {}", event.kind, event.member, event.text));
  events.push_back(event);
}

u64 seeds_wanted() { return from_environment("WEFT_SEEDS", kUsualSeeds); }

u64 first_seed() { return from_environment("WEFT_SEED", 1); }

std::string simulate(u64 seed, const std::function<Task<>(World&)>& scenario, u32 format) {
  World world(seed);
  world.format = format;
  world.loop.run(run_to_the_end(world, scenario));
  return world.first_fault();
}

}  // namespace weft::sim
