#include "tests/sim/scenario.h"

#include <algorithm>
#include <array>

#include "tests/sim/checks.h"
#include "tests/sim/clients.h"
#include "tests/sim/random_geometry.h"
#include "tests/sim/table_pages.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr u64 kCommandsForMending = 20'000;

class Life {
 public:
  Life(World& world, Mix mix, Tally& tally)
      : world_(world), random_(world.random), mix_(mix), tally_(tally) {}
  Task<> run();

 private:
  [[nodiscard]] Report report() const { return world_.engine->report(); }
  [[nodiscard]] bool going_on() const { return world_.first_fault().empty() && !world_.halted(); }
  void randomise_settings();
  // A member that may be harmed, now counted as suspect. Null if the code has no room for it.
  Medium* victim();
  void expect_table_damage();
  void damage(Medium& medium);
  void count_damage(const MemberReader& levels, u64 block);
  void unplug(Medium& medium, bool may_hang = false);
  void plug_back(Medium& medium);

  void start_clients();
  void count_what_happened();

  Task<> create();
  Task<> await_discards();
  Task<> wrap_round();
  Task<> upgrade();
  Task<> act();
  Task<> let_errors_count();
  Task<> act_on_members();
  Task<> replace();
  Task<> migrate();
  Task<> cancel_migration();
  Task<> throttle();
  Task<> outage();
  Task<> restart();
  Task<> calm(bool restore_all);
  Task<> finish();
  Task<> finish_halted();

  World& world_;
  Random& random_;
  Mix mix_;
  Tally& tally_;
  Clients clients_{world_};
  std::vector<std::string> members_;  // As last seen, with those that may have joined since.
  std::set<std::string> suspects_;
  std::map<std::string, Image> old_images_;
  u32 tolerance_ = 0;  // The least of any shape since the last calm.
  bool damaged_ = false;
  std::optional<u64> size_before_migration_;
  std::optional<u64> expected_size_;  // Once the migration that was cancelled has ended.
  u64 limit_ = 0;                     // Clients keep below this sector.
};

void Life::randomise_settings() {
  Settings& settings = world_.settings;
  settings.cache_size = (32 * kKiB) << random_.below(6);
  if (mix_.scale != Scale::kSmall) settings.cache_size *= 8;
  settings.auto_rebuild = !random_.one_in(8);
  settings.rebuild_delay = random_.one_in(2) ? 0s : 3s;
  settings.job_rate = random_.one_in(2) ? 0 : (256 * kKiB) << random_.below(8);
  settings.strategy = static_cast<Strategy>(random_.below(3));
  settings.objective = static_cast<Objective>(random_.one_in(2) ? 0 : random_.below(4));
  settings.window = static_cast<u32>(random_.below(3));
  settings.member_timeout = 5s;
  if (!mix_.sick) return;
  settings.error_limit = static_cast<u32>(random_.between(1, 2));
  if (random_.one_in(2)) settings.job_rate = 32 * kKiB;
}

Medium* Life::victim() {
  const std::string path = members_[random_.below(members_.size())];
  if (!suspects_.contains(path) && suspects_.size() >= tolerance_) return nullptr;
  suspects_.insert(path);
  return &world_.medium_at(path);
}

// Mending a table may visit every block under a lost page, used or not, which can be all of them.
void Life::expect_table_damage() {
  if (mix_.scale == Scale::kSparse) world_.halt_after(kCommandsForMending);
}

void Life::damage(Medium& medium) {
  damaged_ = true;
  expect_table_damage();
  std::vector<u64> blocks = medium.image.written_blocks();
  const Areas areas = world_.areas_of(medium);
  if (mix_.beyond_tolerance) {
    // Without its labels or its last manifests an array does not open, which is another matter.
    std::erase_if(blocks, [&](u64 block) {
      const MemberOffset at(block * kBlockSize);
      return at < areas.table(0) || at >= areas.data_end() ||
             (at >= areas.journal(0) && at < areas.journal(areas.journal_blocks));
    });
  }
  const u64 kind = random_.below(mix_.beyond_tolerance ? 2 : 6);
  world_.trace(fmt::format("damage {} to {}", kind, medium.path));
  // A sparse member has only a few pages at each level of its table.
  const auto rate = static_cast<u32>(random_.between(2, mix_.scale == Scale::kSparse ? 4 : 30));
  const MemberReader levels(medium, {.areas = areas, .applied = {}});
  for (const u64 block : blocks) {
    if (kind > 1 || !random_.one_in(rate)) continue;
    if (kind == 0) medium.image.rot(block, random_);
    if (kind == 1) medium.bad_blocks.insert(block);
    count_damage(levels, block);
  }
  if (kind == 2) medium.faults.read_error = rate;
  if (kind == 3) medium.faults.dropped_write = rate;
  if (kind == 4) medium.faults.misdirected_write = rate;
  if (kind == 5) (random_.one_in(2) ? medium.faults.write_error : medium.faults.flush_error) = rate;
}

void Life::count_damage(const MemberReader& levels, u64 block) {
  const std::optional<size_t> level = levels.level_of(block);
  if (!level || mix_.scale != Scale::kSparse) return;
  const std::string what = fmt::format("damaged level {} of {}", *level, levels.levels());
  world_.trace(what);
  ++tally_[what];
}

void Life::unplug(Medium& medium, bool may_hang) {
  if (mix_.sick && may_hang && medium.plugged && random_.one_in(2)) {
    world_.trace("hang " + medium.path);
    medium.hang = random_.one_in(2) ? Hang::kAll : Hang::kWrites;
    return;
  }
  world_.trace("unplug " + medium.path);
  medium.plugged = false;
  medium.disconnect(random_, random_.one_in(2));
}

void Life::plug_back(Medium& medium) {
  tally_["late write"] += medium.late_writes.size();
  medium.hang = Hang::kNone;
  medium.land_late_writes(random_);
  if (medium.plugged) return;
  if (const auto old = old_images_.find(medium.path);
      old != old_images_.end() && random_.one_in(2)) {
    world_.trace("old image of " + medium.path);
    medium.image = old->second;
    medium.image.cut(random_);
    damaged_ = true;
    ++tally_["old image"];
  }
  world_.trace("plug back " + medium.path);
  medium.plugged = true;
}

void Life::start_clients() {
  clients_.start(limit_);
  if (mix_.scale != Scale::kSparse && random_.one_in(2)) clients_.stream(limit_);
  if (mix_.scale == Scale::kDeep || (mix_.scale == Scale::kWide && random_.one_in(3)))
    clients_.flood(limit_);
}

// Trims are given back only after some seconds. This ends as that begins, so that what follows
// meets the discards on their way.
Task<> Life::await_discards() {
  const u64 before = total_discards(world_);
  const Instant deadline = now() + 6s;
  while (total_discards(world_) == before && now() < deadline && !world_.crashed())
    co_await sleep_for(10ms);
  if (total_discards(world_) != before) ++tally_["acts among discards"];
}

// A migration to other strips leaves the data across the end of the ring.
Task<> Life::wrap_round() {
  const Report now = report();
  MigrationRequest request{.geometry = now.geometry, .keep_size = true};
  request.geometry.strip *= 2;
  for (const MemberReport& member : now.members) request.members.push_back({.slot = member.slot});
  clients_.start(limit_);
  (void)co_await world_.engine->migrate(request);
  co_await calm(false);
}

// It may be refused while another job runs.
Task<> Life::upgrade() {
  const Result<UpgradeForecast> forecast = co_await world_.engine->upgrade(false);
  if (!forecast) co_return;
  world_.trace(fmt::format("upgrading {} members", forecast->members_to_convert));
  if (forecast->members_to_convert > 0) ++tally_["conversion"];
  if (forecast->migrates) ++tally_["upgrade that migrates"];
  if (random_.one_in(2)) world_.crash_after(random_.below(400), Crash::kPowerCut);
}

Task<> Life::act() {
  if (mix_.upgrades ? random_.one_in(2) : world_.format == 1 && random_.one_in(32)) {
    co_await upgrade();
    if (world_.crashed()) co_return;
  }
  if (const std::optional<JobReport> job = report().job; job && job->kind == JobKind::kUpgrade)
    ++tally_["acts in an upgrade"];
  const u64 choice = random_.below(10 + 2 * mix_.member_weight + mix_.migration_weight);
  if (choice < 3) {
    world_.crash_after(random_.below(random_.one_in(2) ? 30 : 300),
                       random_.one_in(3) ? Crash::kKill : Crash::kPowerCut);
  } else if (choice < 5 || (mix_.beyond_tolerance && choice >= 10 + mix_.migration_weight)) {
    Medium* medium = mix_.beyond_tolerance
                         ? &world_.medium_at(members_[random_.below(members_.size())])
                         : victim();
    if (medium != nullptr) damage(*medium);
    if (mix_.sick) co_await let_errors_count();
  } else if (choice == 5) {
    const std::string path = members_[random_.below(members_.size())];
    old_images_[path] = world_.medium_at(path).image;
  } else if (choice == 6) {
    (void)co_await world_.engine->scrub(random_.one_in(3));
  } else if (choice == 7) {
    randomise_settings();
    world_.expect(co_await world_.engine->configure(world_.settings), "set");
    (void)co_await world_.engine->pause(true);
    if (!random_.one_in(3)) (void)co_await world_.engine->pause(false);
  } else if (choice == 8) {
    co_await sleep_for(Duration(random_.below(5'000'000'000)));
  } else if (choice == 9) {
    co_await outage();
  } else if (choice < 10 + mix_.migration_weight) {
    co_await migrate();
  } else {
    co_await act_on_members();
  }
}

// A drain may begin at about the end of this.
Task<> Life::let_errors_count() {
  (void)co_await world_.engine->scrub(false);
  co_await sleep_for(1s + Duration(random_.below(1'000'000'000)));
  if (world_.crashed()) co_return;
  if (std::ranges::any_of(report().members, &MemberReport::draining)) ++tally_["acts in a drain"];
  start_clients();
}

Task<> Life::act_on_members() {
  const u64 choice = random_.below(6);
  if (choice == 0) {
    co_await replace();
  } else if (choice < 3) {
    // A member comes back, by itself or by hand.
    if (suspects_.empty()) co_return;
    Medium& medium = world_.medium_at(*std::next(
        suspects_.begin(), static_cast<std::ptrdiff_t>(random_.below(suspects_.size()))));
    plug_back(medium);
    if (choice == 1) (void)co_await world_.engine->online(world_.open_disk(medium), false);
  } else if (Medium* medium = victim(); medium != nullptr && choice < 5) {
    unplug(*medium, true);
  } else if (medium != nullptr) {
    for (const MemberReport& member : report().members) {
      if (member.path != medium->path || member.state == MemberState::kJoining) continue;
      world_.trace("fail " + member.path);
      const Status status = co_await world_.engine->fail(member.slot);
      if (!status && status.error().code != Errc::kNotFound) world_.expect(status, "fail");
    }
  }
}

Task<> Life::replace() {
  const Report now = report();
  const MemberReport* old = &now.members[random_.below(now.members.size())];
  for (const MemberReport& member : now.members) {
    if (member.state != MemberState::kActive && random_.one_in(2)) old = &member;
  }
  Medium& medium = world_.add_medium(old->size + random_.below(2) * 256 * kKiB);
  world_.trace(fmt::format("replace {} by {}", old->path, medium.path));
  members_.push_back(medium.path);
  const Status status = co_await world_.engine->replace(old->slot, world_.open_disk(medium));
  // It may be being replaced already, or a migration may just have removed it.
  if (status || status.error().code == Errc::kBusy || status.error().code == Errc::kNotFound)
    co_return;
  world_.expect(status, "replace");
}

Task<> Life::migrate() {
  const Report now = report();
  if (now.next_geometry && mix_.cancels) co_await cancel_migration();
  if (now.next_geometry) co_return;
  // A member that is spared now may be missed in the new shape.
  std::set<std::string> suspects = suspects_;
  for (const MemberReport& member : now.members) {
    if (member.state != MemberState::kActive && member.state != MemberState::kJoining)
      suspects.insert(member.path);
  }
  if (suspects.size() > 2) co_return;
  std::swap(suspects_, suspects);
  MigrationRequest request{.geometry = random_geometry(world_, mix_.scale, 0,
                                                       static_cast<u32>(suspects_.size()), tally_),
                           .force = true};
  std::vector<MemberReport> kept = now.members;
  // Those that may be damaged keep their size, since their last good labels may be at the end.
  if (mix_.scale == Scale::kSmall && suspects_.empty() && !damaged_ && random_.one_in(4)) {
    const u64 more = random_.between(8, 400) * kBlockSize;
    world_.trace(fmt::format("members grow by {}", more));
    for (MemberReport& member : kept) member.size = world_.medium_at(member.path).size += more;
    ++tally_["members grow"];
  }
  const u64 size = std::ranges::max(kept, {}, &MemberReport::size).size;
  while (request.members.size() < request.geometry.layout->spec().members) {
    if (!kept.empty() && !random_.one_in(8)) {
      std::swap(kept[random_.one_in(2) ? 0 : random_.below(kept.size())], kept[0]);
      request.members.push_back({.slot = kept[0].slot});
      kept.erase(kept.begin());
    } else {
      Medium& medium = world_.add_medium(size);
      members_.push_back(medium.path);
      request.members.push_back({.disk = world_.open_disk(medium)});
    }
  }
  if (!random_.one_in(4))
    request.size = random_.between(now.size / 2, now.size * 3 / 2) + 16 * kBlockSize;
  if (request.size && *request.size < now.size) {
    co_await clients_.join();
    limit_ = std::min(limit_, round_down(*request.size, kBlockSize) / kSectorSize);
    const Sectors beyond{limit_, world_.everything().end};
    (void)co_await world_.zero(beyond, true);
    clients_.start(limit_);
  }
  tolerance_ = std::min(tolerance_, request.geometry.code->tolerance());
  const std::optional<u64> expected = std::exchange(expected_size_, std::nullopt);
  const Result<MigrationForecast> forecast = co_await world_.engine->migrate(request);
  // An earlier migration may have ended since `now`, and changed the size.
  size_before_migration_ = forecast ? std::optional(forecast->size_before) : std::nullopt;
  if (forecast && forecast->size_before != expected.value_or(forecast->size_before))
    world_.fault("the size had not come back");
  world_.trace(forecast ? fmt::format("migrating to {} bytes", forecast->size_after)
                        : forecast.error().message);
  // Without the new shape, there may be no room to harm those too.
  if (!forecast && !world_.crashed() && forecast.error().code != Errc::kGone) suspects_ = suspects;
  if (forecast) ++tally_[forecast->size_after < forecast->size_before ? "shrink" : "grow"];
  if (forecast && random_.one_in(3)) co_await throttle();
  if (forecast && mix_.cancels && !random_.one_in(4)) co_await cancel_migration();
}

Task<> Life::cancel_migration() {
  co_await sleep_for(Duration(random_.below(1'000'000 << random_.below(8))));
  if (random_.one_in(4)) world_.crash_after(random_.below(60), Crash::kPowerCut);
  const Report before = report();
  const Status status = co_await world_.engine->cancel_migration();
  world_.trace(status ? "cancelled" : status.error().message);
  if (world_.crashed()) co_return;
  if (!status) {
    if (status.error().code == Errc::kRefused) ++tally_["cancel refused"];
    if (status.error().code == Errc::kIo) world_.expect(status, "cancel");
    co_return;
  }
  expected_size_ = size_before_migration_;
  ++tally_[before.job && before.job->done_bytes > 0 ? "cancelled midway" : "cancelled"];
  const Report after = report();
  const Geometry& goal = after.next_geometry.value_or(after.geometry);
  if (goal.code->name() != before.geometry.code->name() ||
      goal.layout->spec().members != before.geometry.layout->spec().members) {
    world_.fault("the cancelled migration does not lead back");
  }
}

// The operator slows a migration down in mid-step, and relents when the clients have had their
// turn.
Task<> Life::throttle() {
  co_await sleep_for(Duration(random_.below(2'000'000)));
  const u64 usual = world_.settings.job_rate;
  for (const u64 rate : {(16 * kKiB) << random_.below(4), usual}) {
    if (world_.crashed()) co_return;
    world_.trace(fmt::format("job rate {}", rate));
    world_.settings.job_rate = rate;
    world_.expect(co_await world_.engine->configure(world_.settings), "set");
    if (report().next_geometry) ++tally_["job rate changed in a migration"];
    clients_.start(limit_);
    if (rate != usual) co_await clients_.join();
  }
}

// More members go than the code tolerates, or their file system fills. Nothing may be lost.
Task<> Life::outage() {
  if (!suspects_.empty() || mix_.beyond_tolerance) co_return;
  world_.errors_expected = true;
  const u64 kind = random_.below(3);
  world_.trace(fmt::format("outage {}", kind));
  if (kind == 2) expect_table_damage();
  const size_t spared = random_.below(members_.size());
  for (size_t i = 0; i < members_.size(); ++i) {
    Medium& medium = world_.medium_at(members_[i]);
    if (kind == 0) medium.faults.full = true;
    if (kind == 1 && i != spared) unplug(medium);
    if (kind == 2 && i != spared)
      medium.faults = {.read_error = 1, .write_error = 1, .flush_error = 1};
  }
  clients_.start(limit_);
  co_await sleep_for(Duration(random_.below(8'000'000'000)));
  for (Medium& medium : world_.media) medium.faults = {};
  for (const std::string& path : members_) world_.medium_at(path).plugged = true;
  // Members that went while the array was idle are missed only now.
  if (!world_.crashed()) (void)co_await world_.engine->pause(false);
  co_await sleep_for(12s);
  co_await clients_.join();
  world_.errors_expected = false;
  // A code that tolerates all but one has given its verdicts, which is right.
  tolerance_ = 0;
}

Task<> Life::restart() {
  co_await clients_.join();
  if (!world_.crashed()) world_.expect(co_await world_.stop(), "stop");
  (void)co_await world_.stop();
  while (going_on()) {
    world_.cancel_crash();
    while (random_.one_in(2) && !mix_.beyond_tolerance) {
      Medium* medium = victim();
      if (medium == nullptr) break;
      if (random_.one_in(3)) {
        damage(*medium);
      } else {
        unplug(*medium);
        if (random_.one_in(3)) plug_back(*medium);
      }
    }
    const bool read_only = random_.one_in(8);
    if (random_.one_in(3))
      world_.crash_after(random_.below(150), random_.one_in(3) ? Crash::kKill : Crash::kPowerCut);
    randomise_settings();
    world_.expect(co_await world_.start(read_only), "start");
    world_.cancel_crash();
    if (world_.engine) co_await world_.verify(!read_only);
    if (!going_on() || (!read_only && !world_.crashed())) break;
    ++tally_[read_only ? "read-only start" : "crash in recovery"];
    (void)co_await world_.stop();
  }
}

// Ends all faults and lets the array recover, after which the code's whole tolerance is back.
Task<> Life::calm(bool restore_all) {
  world_.trace("calm");
  world_.cancel_crash();
  co_await clients_.join();
  if (world_.crashed()) co_return;
  Engine& engine = *world_.engine;
  for (Medium& medium : world_.media) {
    medium.faults = {};
    medium.bad_blocks.clear();
    if (medium.hang != Hang::kNone) plug_back(medium);
  }
  // A write shows up any member that has gone unnoticed.
  world_.expect(co_await engine.pause(false), "resume");
  co_await world_.wait_for_jobs();
  if (world_.crashed()) co_return;
  for (const MemberReport& member : report().members) {
    if (member.state == MemberState::kActive || (!restore_all && random_.one_in(2))) continue;
    Medium& medium = world_.medium_at(member.path);
    plug_back(medium);
    if (random_.one_in(2)) {
      if (const Status back = co_await engine.online(world_.open_disk(medium), false)) continue;
    }
    unplug(medium);
    const Status replaced =
        co_await engine.replace(member.slot, world_.open_disk(world_.add_medium(member.size)));
    if (!replaced && replaced.error().code != Errc::kBusy) world_.expect(replaced, "replace");
  }
  co_await world_.wait_for_jobs();
  if (damaged_) {
    // A member that misses the scrub brings its damage back with it.
    damaged_ = std::ranges::any_of(report().members, [](const MemberReport& member) {
      return member.state != MemberState::kActive;
    });
    world_.expect(co_await engine.scrub(false), "scrub");
    co_await world_.wait_for_jobs();
  }
  if (world_.crashed()) co_return;

  const Report after = report();
  if (after.size != expected_size_.value_or(after.size)) world_.fault("the size has not come back");
  tolerance_ = after.geometry.code->tolerance();
  limit_ = world_.everything().end;
  members_.clear();
  suspects_.clear();
  for (const MemberReport& member : after.members) {
    if (member.spared && member.state != MemberState::kActive &&
        !world_.medium_at(member.path).plugged)
      continue;
    members_.push_back(member.path);
    if (member.state != MemberState::kActive) suspects_.insert(member.path);
  }
  for (Medium& medium : world_.media) {
    if (std::ranges::count(members_, medium.path) == 0) medium.plugged = false;
  }
  if (!after.lost.empty() && !mix_.beyond_tolerance) world_.fault("blocks are listed as lost");
}

Task<> Life::finish() {
  co_await calm(mix_.beyond_tolerance || random_.one_in(2));
  if (world_.halted()) co_return;
  if (mix_.beyond_tolerance) {
    // Overwriting heals.
    for (const Range& range : report().lost) {
      const Sectors lost{range.offset / kSectorSize, (range.offset + range.length) / kSectorSize};
      (void)co_await world_.write(lost);
      ++tally_["lost range"];
    }
    world_.losses_expected = false;
  }
  (void)co_await world_.flush();
  world_.expect(co_await world_.engine->scrub(true), "scrub");
  co_await world_.wait_for_jobs();
  if (world_.halted()) co_return;
  const std::optional<JobOutcome> scrub = report().last_job;
  if (!scrub || scrub->damaged_blocks + scrub->lost_blocks > 0)
    world_.fault("the last scrub found damage");

  // The redundancy is real.
  world_.crash(Crash::kPowerCut);
  (void)co_await world_.stop();
  while (suspects_.size() < std::min<size_t>(tolerance_, members_.size())) {
    if (Medium* medium = victim()) unplug(*medium);
  }
  world_.expect(co_await world_.start(true), "last start");
  if (!world_.engine) co_return;
  co_await world_.verify();
  const Sectors all = world_.everything();
  if (all.bytes() <= kMiB) (void)co_await world_.read(all);
}

// Nothing is lost, however far the mending had come.
Task<> Life::finish_halted() {
  ++tally_["halted"];
  (void)co_await world_.stop();
  world_.expect(co_await world_.start(true), "the start after the halt");
  if (world_.engine) co_await world_.verify();
}

Task<> Life::create() {
  const Geometry geometry = random_geometry(world_, mix_.scale, mix_.least_spares, 0, tally_);
  if (mix_.upgrades) {
    co_await world_.create(geometry, random_.between(200, 6000), random_.between(500, 3500), 64);
    co_return;
  }
  world_.choose_format();
  if (mix_.scale == Scale::kSparse) {
    // Tables of three, four and five levels.
    const u64 size = std::array{16 * kGiB, 2 * kTiB, 16 * kTiB, 64 * kTiB}.at(random_.below(4));
    co_await world_.create_real(geometry, size, !random_.one_in(32));
    co_return;
  }
  const bool large = mix_.scale != Scale::kSmall || random_.one_in(12);
  u64 blocks = large ? random_.between(1000, 6000) : random_.between(24, 120);
  if (mix_.scale == Scale::kDeep || (!large && random_.one_in(3))) blocks *= 4;
  co_await world_.create(geometry, blocks, random_.between(16, 200),
                         random_.one_in(4) ? 0 : random_.below(300));
}

void Life::count_what_happened() {
  count_events(world_, tally_);
  const Clients::Counts& counts = clients_.counts();
  tally_["overlap"] += counts.overlaps;
  tally_["full queue"] += counts.full_queues;
  tally_["flood of trims"] += counts.trim_floods;
  tally_["flood of degraded reads"] += counts.degraded_read_floods;
}

Task<> Life::run() {
  co_await create();
  clients_.may_overlap = !random_.one_in(4);
  for (Medium& medium : world_.media) {
    medium.in_memory = random_.one_in(8) && !medium.rotating;
    medium.can_discard = !random_.one_in(8);
    medium.discard_delay = Duration(random_.below(20'000'000));
  }
  world_.losses_expected = mix_.beyond_tolerance;
  randomise_settings();
  world_.expect(co_await world_.start(), "first start");
  if (!world_.engine) co_return;
  co_await calm(false);
  if (mix_.upgrades && random_.one_in(3)) co_await wrap_round();
  if (mix_.scale == Scale::kSparse) {
    // There are table pages to damage only after a checkpoint.
    clients_.start(limit_);
    co_await restart();
  }

  for (u64 rounds = random_.between(1, random_.one_in(8) ? 16 : 4); rounds > 0 && going_on();
       --rounds) {
    start_clients();
    for (u64 acts = random_.between(1, 3); acts > 0 && !world_.crashed(); --acts) {
      co_await sleep_for(Duration(random_.below(5'000'000)));
      if (!world_.crashed()) co_await act();
    }
    co_await clients_.join();
    const Report so_far = report();
    if (so_far.full_journals > 0) ++tally_["full journal"];
    if (so_far.moved_stripes > 0) ++tally_["moved stripes"];
    if (so_far.logged_blocks > 0) ++tally_["logged blocks"];
    if (rounds > 1 && random_.one_in(3)) co_await await_discards();
    if (world_.crashed() || random_.one_in(10)) {
      co_await restart();
    } else if (random_.one_in(4)) {
      co_await calm(false);
    }
  }
  world_.cancel_crash();
  if (world_.crashed() && going_on()) co_await restart();
  if (going_on()) co_await finish();
  if (world_.halted()) co_await finish_halted();
  count_what_happened();
}

}  // namespace

Task<> live(World& world, Mix mix, Tally& tally) {
  world.most_commands = 3'000'000;
  if (mix.sick) world.longest_wait = 30s;  // Members may hang one after the other.
  Life life(world, mix, tally);
  co_await life.run();
}

}  // namespace weft::sim
