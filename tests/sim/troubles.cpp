#include "tests/sim/troubles.h"

#include <algorithm>
#include <list>

#include "tests/sim/checks.h"
#include "tests/sim/oracle.h"
#include "tests/sim/table_pages.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

// Longer than the array takes to find a member that is back, and to admit it.
constexpr Duration kWayBack = 3s;

Blueprint random_blueprint(Random& random) {
  static constexpr std::array kCodes{"raid5",  "raid5",   "raid6", "raid6", "raid6",  "rs:3",
                                     "mirror", "evenodd", "xcode", "ida:2", "raid10", "weaver2"};
  static constexpr std::array kLayouts{"pddl",   "pddl",           "pddl-wrap",
                                       "random", "left-symmetric", "prime"};
  for (;;) {
    Blueprint plan{.code = kCodes.at(random.below(kCodes.size())),
                   .width = static_cast<u32>(random.between(2, 6)),
                   .layout = kLayouts.at(random.below(kLayouts.size())),
                   .spares = static_cast<u32>(random.below(3)),
                   .lanes = static_cast<u32>(random.between(1, 2))};
    plan.members = plan.width + plan.spares + static_cast<u32>(random.below(3));
    if (const Result<Geometry> geometry = plan.geometry();
        geometry && geometry->data_blocks() <= 24) {
      return plan;
    }
  }
}

class Run {
 public:
  Run(World& world, Troubles troubles, Tally& tally)
      : world_(world), random_(world.random), troubles_(troubles), tally_(tally) {}
  Task<> run();

 private:
  [[nodiscard]] Report report() const { return world_.engine->report(); }
  [[nodiscard]] bool going() const { return world_.engine && world_.first_fault().empty(); }
  [[nodiscard]] u64 jobs_done() const {
    return std::ranges::count(world_.events, "job-done", &Event::kind);
  }
  [[nodiscard]] MemberReport member_on(const Medium& medium) const;
  [[nodiscard]] bool is_being_replaced(const Medium& medium) const {
    return std::ranges::count(report().members, member_on(medium).slot, &MemberReport::slot) > 1;
  }
  u64 random_block() { return blocks_[random_.below(blocks_.size())]; }
  // Trouble gathers in a few lanes, so that it adds up.
  std::pair<Spot, bool> random_spot();
  // One that may leave without exceeding the tolerance, or null.
  Medium* leaver();
  void randomise_settings();

  Task<> begin();
  Task<> step();
  Task<> await_store();
  Task<> write(u64 index);
  Task<> trim();
  Task<> read(u64 index);
  Task<> checkpoint();
  void damage_block();
  void damage_table();
  void lift_bad_blocks();
  Task<> fail_reads(Medium& medium, Duration time, bool labels_too);
  Task<> take_out(Medium& medium, bool dies);
  Task<> bring_back(Medium& medium);
  Task<> blip();
  Task<> fail();
  Task<> replace();
  Task<> restart();
  Task<> wait_for_jobs();
  Task<> migrate();
  Task<> finish();

  World& world_;
  Random& random_;
  Troubles troubles_;
  Tally& tally_;
  Oracle oracle_{world_};
  Blueprint plan_;
  u64 writes_ = 0;
  std::vector<u64> blocks_;  // All that hold data.
  std::vector<u64> hot_;
  Sectors scratch_{};  // A stripe among the others, which is trimmed and the oracle leaves out.
  std::list<Medium*> away_;
  std::set<const Medium*> unharmed_;  // Back from a blip in which they missed nothing.
  std::set<const Medium*> unwell_;    // They fail reads now.
  std::set<const Medium*> with_damaged_table_;
  Group spells_;
  bool migrated_ = false;  // The oracle's lanes are then out of date, though not what is forfeit.
};

MemberReport Run::member_on(const Medium& medium) const {
  const Report now = report();
  const auto found = std::ranges::find(now.members, medium.path, &MemberReport::path);
  return found != now.members.end() ? *found : MemberReport{.state = MemberState::kFailed};
}

std::pair<Spot, bool> Run::random_spot() {
  const auto spots =
      oracle_.spots_of(random_.one_in(4) ? random_block() : hot_[random_.below(hot_.size())]);
  return spots[random_.below(spots.size())];
}

Medium* Run::leaver() {
  const Report now = report();
  Medium* medium = random_spot().first.medium;
  u32 out = 0;
  for (const MemberReport& member : now.members) {
    const Medium& other = world_.medium_at(member.path);
    if (member.spared || member.state == MemberState::kJoining) continue;
    const bool whole = member.state == MemberState::kActive ||
                       (member.state == MemberState::kCatchingUp && unharmed_.contains(&other));
    if (!whole || !other.plugged || &other == medium) ++out;
  }
  const MemberState state = member_on(*medium).state;
  const bool in = state == MemberState::kActive || state == MemberState::kCatchingUp;
  return in && medium->plugged && out <= now.geometry.code->tolerance() ? medium : nullptr;
}

void Run::randomise_settings() {
  Settings& settings = world_.settings;
  settings.cache_size = (64 * kKiB) << random_.below(5);
  settings.rebuild_delay = random_.one_in(3) ? 0s : random_.one_in(2) ? 5s : 10min;
  settings.job_rate = random_.one_in(4) ? 0 : (4 * kKiB) << random_.below(5);
  settings.strategy = static_cast<Strategy>(random_.below(3));
}

Task<> Run::begin() {
  plan_ = random_blueprint(random_);
  world_.trace(plan_.text());
  const Geometry geometry = *plan_.geometry();
  const u64 filled = divide_up(random_.between(30, 80), geometry.data_blocks());
  // One in six is sparse, with tables of up to four levels.
  const u64 stripes = random_.one_in(6) ? u64{1024} << random_.below(16) : filled;
  world_.choose_format();
  // Long enough that none of the later writes counts as a stream.
  world_.segmenting.segment_blocks =
      std::max<u64>(world_.segmenting.segment_blocks, geometry.data_blocks() < 4 ? 16 : 8);
  if (stripes > filled) world_.segmenting = {};
  co_await world_.create(geometry, stripes * geometry.data_blocks(), 64, 64);
  randomise_settings();
  world_.losses_expected = true;
  world_.expect(co_await world_.start(), "first start");
  if (!world_.engine) co_return;

  // Then the writes below are overwrites, which move their segments.
  if (stripes == filled) {
    (void)co_await world_.write(world_.everything(), true);
    ++writes_;
  }
  std::map<u64, u64> values;
  for (u64 i = 0, stripe = 0; i < filled; ++i, ++stripe) {
    if (stripes > filled && random_.below(filled) < 3) stripe = random_.below(stripes - filled);
    const u64 first = stripe * geometry.data_blocks();
    const Sectors sectors{8 * first, 8 * (first + geometry.data_blocks())};
    (void)co_await world_.write(sectors);
    ++writes_;
    for (u64 block = first; block < sectors.end / 8; ++block) values[block] = writes_;
    if (i == filled / 2 && filled > 2) scratch_ = sectors;
  }
  for (u64 block = scratch_.first / 8; block < scratch_.end / 8; ++block) values.erase(block);
  (void)co_await world_.flush();
  co_await sleep_for(100ms);
  if (world_.format == 2 && scratch_.bytes() > 0) (void)co_await world_.zero(scratch_, true);
  if (report().moved_stripes > 0) ++tally_["moved stripes"];
  // A start forgets the stream, so that no later write is taken for its continuation.
  co_await sim::restart(world_);
  co_await checkpoint();
  oracle_.begin(values);
  oracle_.note_checkpoint();
  for (const auto& [block, value] : values) blocks_.push_back(block);
  for (u64 count = random_.between(1, 3); count > 0; --count) hot_.push_back(random_block());
}

// A write is answered before it is in place, and from the intent log even before it is begun.
Task<> Run::await_store() {
  do {
    co_await sleep_for(50ms);
  } while (going() && report().dirty_bytes > 0);
  co_await sleep_for(50ms);
}

Task<> Run::write(u64 index) {
  oracle_.check_nothing_given_up();
  oracle_.before_write(index, ++writes_);
  unharmed_.clear();
  (void)co_await world_.write(block(index), true);
  co_await await_store();
  oracle_.accept_losses();
}

// The discards come in the midst of later steps, and must cost the neighbours nothing.
Task<> Run::trim() {
  if (scratch_.bytes() == 0) co_return;
  oracle_.check_nothing_given_up();
  unharmed_.clear();
  // In two stores, since a whole stripe might move its neighbours' segments.
  const Sectors rest{scratch_.first + 8, scratch_.end};
  if (rest.bytes() > 0) {
    (void)co_await world_.write(rest, true);
    ++writes_;
    co_await await_store();
  }
  (void)co_await world_.write(block(scratch_.first / 8), true);
  ++writes_;
  (void)co_await world_.zero(scratch_, true);
  co_await await_store();
  oracle_.check_nothing_given_up();
}

Task<> Run::read(u64 index) {
  const std::set<const Medium*> unwell = unwell_;
  const bool readable = oracle_.is_readable(index, unwell);
  const Status status = co_await world_.read(block(index));
  if (status) co_return;
  ++tally_["failed read"];
  oracle_.look();
  if (readable && oracle_.is_readable(index, unwell))
    world_.fault(fmt::format("block {} can be computed, and reads as an error", index));
}

Task<> Run::checkpoint() {
  world_.expect(co_await world_.engine->pause(false), "resume");
  oracle_.note_checkpoint();
}

void Run::damage_block() {
  oracle_.check_nothing_given_up();
  const auto [spot, at_home] = random_spot();
  const bool stays = at_home && !is_being_replaced(*spot.medium);
  const u64 kind = random_.below(troubles_.passing_errors && stays ? 4 : 2);
  world_.trace(fmt::format("damage {} to block {} of {}", kind, spot.block, spot.medium->path));
  if (kind == 0) {
    spot.medium->image.rot(spot.block, random_);
  } else if (kind == 1) {
    spot.medium->bad_blocks.insert(spot.block);
    oracle_.passing.erase(spot);
  } else if (spot.medium->bad_blocks.insert(spot.block).second) {
    oracle_.passing.insert(spot);
  }
  oracle_.accept_losses();
}

// An upper page costs nothing, since it follows from the pages below it.
void Run::damage_table() {
  const Spot spot = random_spot().first;
  Medium& medium = *spot.medium;
  const std::vector<TablePage> way = pages_above(medium, spot.index);
  if (way.empty() || !with_damaged_table_.insert(&medium).second) return;
  oracle_.check_nothing_given_up();
  const size_t level = random_.below(way.size());
  const TablePage& page = way[way.size() - 1 - level];
  const u64 kind = random_.below(3);
  world_.trace(fmt::format("damage {} to a page of level {} on {}", kind, level, medium.path));
  ++tally_[fmt::format("table level {}", level)];
  for (u64 at = page.block, end = at + random_.between(1, page.copies); at < end; ++at) {
    for (int flips = kind == 0 ? 1 : 300; kind < 2 && flips > 0; --flips)
      medium.image.rot(at, random_);
    if (kind == 2) medium.bad_blocks.insert(at);
  }
  if (level == 0) oracle_.unvouched.emplace(&medium, std::pair(page.first, page.end));
  oracle_.accept_losses();
}

void Run::lift_bad_blocks() {
  world_.trace("lift bad blocks");
  for (const Spot& spot : std::exchange(oracle_.passing, {}))
    spot.medium->bad_blocks.erase(spot.block);
}

Task<> Run::fail_reads(Medium& medium, Duration time, bool labels_too) {
  if (!unwell_.insert(&medium).second) co_return;
  world_.trace(
      fmt::format("reads fail on {}{}", medium.path, labels_too ? "" : ", but for labels"));
  ++tally_["spell of read errors"];
  const u64 margin = labels_too ? 0 : kLabelZone / kBlockSize;
  medium.faults.unreadable = {margin, medium.size / kBlockSize - margin};
  oracle_.read_errors_until = std::max(oracle_.read_errors_until, now() + time);
  co_await sleep_for(time);
  world_.trace("reads work on " + medium.path);
  medium.faults = {};
  co_await sleep_for(kWayBack);  // Else two spells would be one long one.
  unwell_.erase(&medium);
}

Task<> Run::take_out(Medium& medium, bool dies) {
  oracle_.check_nothing_given_up();
  world_.trace((dies ? "death of " : "unplug ") + medium.path);
  medium.plugged = false;
  medium.disconnect(random_, random_.one_in(2));
  unharmed_.erase(&medium);
  oracle_.note_left(medium);
  if (dies) oracle_.dead.insert(&medium);
  // A member that is being replaced is retired, wherever it is.
  if (is_being_replaced(medium)) oracle_.dead.insert(&medium);
  if (!oracle_.dead.contains(&medium)) away_.push_back(&medium);
  oracle_.accept_losses();
  const Status status = co_await world_.engine->pause(false);  // Shows the loss.
  if (!status) world_.fault("the array stopped within its tolerance: " + status.error().message);
  oracle_.note_checkpoint();
}

Task<> Run::bring_back(Medium& medium) {
  world_.trace("plug back " + medium.path);
  away_.remove(&medium);
  medium.plugged = true;
  while (unwell_.contains(&medium)) co_await sleep_for(100ms);
  if (member_on(medium).state == MemberState::kFailed)
    world_.expect(co_await world_.engine->online(world_.open_disk(medium), false), "online");
  for (const Instant end = now() + 60s; member_on(medium).state == MemberState::kAbsent;) {
    if (now() > end) world_.fault(medium.path + " is not taken back");
    if (!going()) break;
    co_await sleep_for(100ms);
  }
}

Task<> Run::blip() {
  co_await checkpoint();
  Medium* medium = leaver();
  if (medium == nullptr || member_on(*medium).state != MemberState::kActive) co_return;
  const u64 done = jobs_done();
  co_await take_out(*medium, false);
  if (std::ranges::count(away_, medium) == 0) co_return;
  co_await sleep_for(Duration(random_.below(1'000'000'000)));
  co_await bring_back(*medium);
  // If a rebuild ended meanwhile, it has missed its share of that.
  if (jobs_done() != done) co_return;
  ++tally_["blip that missed nothing"];
  co_await sleep_for(kWayBack);
  unharmed_.insert(medium);
}

Task<> Run::fail() {
  Medium* medium = leaver();
  if (medium == nullptr) co_return;
  const Slot slot = member_on(*medium).slot;
  if (is_being_replaced(*medium)) co_return;
  oracle_.check_nothing_given_up();
  world_.trace("fail " + medium->path);
  const Status status = co_await world_.engine->fail(slot);
  if (!status) co_return;     // It may know of damage that forbids it.
  oracle_.note_checkpoint();  // It leaves with its table saved.
  oracle_.accept_losses();
  unharmed_.erase(medium);
  away_.push_back(medium);
}

// What only the old member's bad blocks could give goes with it.
Task<> Run::replace() {
  const Report now = report();
  const MemberReport* old = &now.members[random_.below(now.members.size())];
  const MemberReport hot = member_on(*random_spot().first.medium);
  if (!hot.path.empty() && random_.one_in(2)) old = &hot;
  Medium& medium = world_.medium_at(old->path);
  if (is_being_replaced(medium)) co_return;
  if (!oracle_.dead.contains(&medium) && (old->state != MemberState::kActive || old->spared))
    co_return;
  oracle_.check_nothing_given_up();
  std::erase_if(oracle_.passing, [&](const Spot& spot) { return spot.medium == &medium; });
  oracle_.accept_losses();
  Medium& fresh = world_.add_medium(old->size);
  world_.trace(fmt::format("replace {} by {}", old->path, fresh.path));
  world_.expect(co_await world_.engine->replace(old->slot, world_.open_disk(fresh)), "replace");
  oracle_.accept_losses();
}

Task<> Run::restart() {
  co_await spells_.join();
  oracle_.check_nothing_given_up();
  const bool crashes = !random_.one_in(3);
  if (crashes) world_.crash(random_.one_in(2) ? Crash::kKill : Crash::kPowerCut);
  world_.expect(co_await world_.stop(), "stop");
  randomise_settings();
  if (troubles_.passing_errors && random_.one_in(2))
    spells_.spawn(fail_reads(*random_spot().first.medium, 1s, false));
  world_.expect(co_await world_.start(), "start");
  if (crashes && world_.engine) {
    oracle_.note_unsaved_repairs();
    oracle_.accept_losses();
  }
  oracle_.note_checkpoint();
}

Task<> Run::wait_for_jobs() {
  const Instant deadline = now() + 1h;
  for (Duration nap = 10ms; going(); nap = std::min<Duration>(2 * nap, 5s)) {
    const Report now = report();
    if (!now.job && now.rebuild_in.value_or(1min) >= 10s) break;
    if (now.job && now.job->paused && now.last_job && !now.last_job->failure.empty())
      world_.fault("a job has stopped: " + now.last_job->failure);
    if (weft::now() > deadline) world_.fault("the jobs never end");
    co_await sleep_for(nap);
  }
}

Task<> Run::step() {
  oracle_.look();
  const u64 choice = random_.below(25);
  if (choice < 3) {
    co_await write(random_.one_in(2) ? random_block() : hot_[0]);
  } else if (choice < 6) {
    for (const u64 index : hot_) co_await read(index);
    for (int i = 0; i < 8; ++i) co_await read(random_block());
  } else if (choice < 10) {
    damage_block();
  } else if (choice == 10 && troubles_.table_damage) {
    damage_table();
  } else if (choice == 11 && random_.one_in(2)) {
    lift_bad_blocks();
  } else if ((choice == 12 || choice == 13) && troubles_.passing_errors) {
    const Duration time(random_.between(100'000'000, 3'000'000'000));
    spells_.spawn(fail_reads(*random_spot().first.medium, time, choice == 12));
  } else if ((choice == 14 || choice == 15) && troubles_.blips) {
    co_await blip();
  } else if (choice == 16 || choice == 17) {
    if (Medium* medium = leaver()) co_await take_out(*medium, choice == 16 || !troubles_.blips);
  } else if (choice == 18 && troubles_.blips) {
    co_await fail();
  } else if (choice == 19 && !away_.empty()) {
    co_await bring_back(*away_.front());
  } else if (choice == 20 && troubles_.replacements) {
    co_await replace();
  } else if (choice == 21) {
    (void)co_await world_.engine->scrub(random_.one_in(4));
  } else if (choice == 22) {
    co_await restart();
  } else if (choice == 23) {
    co_await wait_for_jobs();
  } else if (choice == 24) {
    co_await trim();
  }
}

// With every member there, it may give up what bad blocks keep from it. It must wait for the rest.
Task<> Run::migrate() {
  co_await wait_for_jobs();
  if (!going()) co_return;
  Blueprint next = plan_;
  next.lanes = 3 - plan_.lanes;
  MigrationRequest request{.geometry = *next.geometry(), .keep_size = true, .force = true};
  for (const MemberReport& member : report().members) {
    const Medium& medium = world_.medium_at(member.path);
    if (member.state == MemberState::kFailed && !oracle_.dead.contains(&medium)) co_return;
    request.members.push_back({.slot = member.slot});
    if (oracle_.dead.contains(&medium))
      request.members.back() = {.disk = world_.open_disk(world_.add_medium(member.size))};
  }
  oracle_.check_nothing_given_up();
  oracle_.passing.clear();
  oracle_.accept_losses();
  const Result<MigrationForecast> begun = co_await world_.engine->migrate(request);
  if (!begun) co_return;
  world_.trace("migrating");
  migrated_ = true;
  for (int i = 0; i < 3; ++i) {
    if (troubles_.passing_errors)
      spells_.spawn(fail_reads(*random_spot().first.medium, 1s, i == 0));
    co_await sleep_for(Duration(random_.below(10'000'000'000)));
  }
}

// Once the faults are lifted, all that can be computed must read again.
Task<> Run::finish() {
  co_await spells_.join();
  if (!migrated_) oracle_.check_nothing_given_up();
  lift_bad_blocks();
  while (!away_.empty() && going()) co_await bring_back(*away_.front());
  if (going()) co_await checkpoint();
  co_await wait_for_jobs();
  for (const u64 index : blocks_) {
    if (!going()) co_return;
    const Status status = co_await world_.read(block(index));
    if (oracle_.is_forfeit(index)) ++tally_["forfeit block"];
    if (status || oracle_.is_forfeit(index)) continue;
    world_.fault(fmt::format("block {} could be saved, and is lost for good", index));
  }
  if (migrated_ || !going()) co_return;
  (void)co_await world_.engine->scrub(false);
  co_await wait_for_jobs();
  if (going()) oracle_.check_redundancy();
}

Task<> Run::run() {
  co_await begin();
  for (u64 steps = random_.between(6, 30); steps > 0 && going(); --steps) {
    co_await step();
    if (random_.one_in(2)) co_await sleep_for(Duration(random_.below(1'000'000'000)));
  }
  if (going() && report().size < kMiB && random_.one_in(6)) co_await migrate();
  if (going()) co_await finish();
  co_await spells_.join();
  count_events(world_, tally_);
  tally_["discard"] += total_discards(world_);
}

}  // namespace

Task<> suffer(World& world, Troubles troubles, Tally& tally) {
  world.most_commands = 3'000'000;
  Run run(world, troubles, tally);
  co_await run.run();
}

}  // namespace weft::sim
