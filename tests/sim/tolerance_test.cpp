// Promise 9. Members fall sick in every way that the simulator has. Once that has had time to show,
// the tolerance in the report is put to the test: so many members are taken away, in many
// combinations, and all the data must still be there.
#include <algorithm>

#include "lib/store/areas.h"
#include "tests/sim/checks.h"
#include "tests/sim/clients.h"
#include "tests/sim/random_geometry.h"
#include "tests/sim/seeds.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr Duration kDetectionTime = 10s;  // Beyond the probe's interval, if it takes a probe.
constexpr int kCombinations = 8;

class SickLife {
 public:
  SickLife(World& world, Tally& tally) : world_(world), random_(world.random), tally_(tally) {}
  Task<> run();

 private:
  void sicken(Medium& medium);
  void make_unreadable(Medium& medium);
  void recover(Medium& medium);
  Task<> work(Duration time);
  Task<> let_it_show();
  Task<> audit();

  World& world_;
  Random& random_;
  Tally& tally_;
  Clients clients_{world_};
  std::set<std::string> sick_;  // Not those that are only slow.
  std::set<std::string> ever_sick_;
  u32 tolerance_ = 0;
  bool needs_reading_ = false;  // There may be damage that only a read can find.
  bool needs_probe_ = false;
};

void SickLife::make_unreadable(Medium& medium) {
  const auto [first, end] = data_area(world_, medium);
  const std::vector<u64> written = medium.image.written_blocks();
  const u64 one = std::clamp(written[random_.below(written.size())], first, end - 1);
  medium.faults.unreadable =
      random_.one_in(2) ? std::pair(first, end) : std::pair(one, one + random_.between(1, 8));
}

void SickLife::sicken(Medium& medium) {
  constexpr std::array kNames{"slow",       "pulled", "hung", "hung in writes", "fails every read",
                              "unreadable", "rotten"};
  u64 kind = random_.below(kNames.size());
  if (!sick_.contains(medium.path) && sick_.size() >= tolerance_) kind = 0;
  world_.trace(fmt::format("{} is {}", medium.path, kNames.at(kind)));
  ++tally_[kNames.at(kind)];
  if (kind != 0) sick_.insert(medium.path);
  ever_sick_.insert(medium.path);
  if (kind == 0) (random_.one_in(2) ? medium.write_delay : medium.read_delay) = 150ms;
  if (kind == 1) medium.plugged = false;
  if (kind == 1) medium.disconnect(random_, true);
  if (kind == 2) medium.hang = Hang::kAll;
  if (kind == 3) medium.hang = Hang::kWrites;
  if (kind == 4) medium.faults.read_error = 1;
  if (kind == 5) make_unreadable(medium);
  if (kind == 6) {
    const auto [first, end] = data_area(world_, medium);
    for (u64 at = first; at < end; at += random_.between(1, 20)) medium.image.rot(at, random_);
  }
  needs_probe_ = needs_probe_ || kind == 2 || kind == 4;
  needs_reading_ = needs_reading_ || kind >= 5;
}

// An export's late writes may land after it has been taken back, on whatever is there by then.
void SickLife::recover(Medium& medium) {
  world_.trace(medium.path + " recovers");
  const bool back_already = medium.hang == Hang::kNone;
  medium.hang = Hang::kNone;
  medium.plugged = true;
  medium.faults = {};
  medium.read_delay = medium.write_delay = {};
  if (medium.late_writes.empty() || (medium.remote && !back_already)) return;
  ++tally_[medium.remote ? "late write on a member that is back" : "late write"];
  needs_reading_ = needs_reading_ || medium.remote;
  medium.land_late_writes(random_);
}

Task<> SickLife::work(Duration time) {
  for (const Instant end = now() + time; now() < end && world_.first_fault().empty();) {
    clients_.start(world_.everything().end);
    co_await clients_.join();
    co_await sleep_for(2s);
  }
  (void)co_await world_.flush();
}

// A scrub does not read a member that returns after it, nor spare space that is filled after it.
Task<> SickLife::let_it_show() {
  const auto changes = [this] {
    return std::ranges::count_if(world_.events, [](const Event& event) {
      return event.kind == "member-returned" ||
             (event.kind == "job-done" && !event.text.starts_with("scrub"));
    });
  };
  for (bool again = true; again;) {
    const auto before = changes();
    if (needs_reading_) {
      world_.expect(co_await world_.engine->scrub(random_.one_in(2)), "scrub");
      co_await world_.wait_for_jobs();
    }
    co_await sleep_for(kDetectionTime + (needs_probe_ ? world_.settings.probe_interval : 0s));
    again = needs_reading_ && changes() != before;
  }
}

// The members that are lost are chosen among those that still answer, which is the harder test.
Task<> SickLife::audit() {
  const Report report = world_.engine->report();
  const u32 claimed = report.failures_tolerated;
  world_.trace(fmt::format("it claims to tolerate {}", claimed));
  if (claimed + sick_.size() < tolerance_) world_.fault("the tolerance is lower than it need be");
  if (claimed < tolerance_ && report.health == Health::kHealthy && report.warnings.empty())
    world_.fault("the tolerance has dropped, and nothing says so");
  ++tally_[claimed == 0           ? "tolerates none"
           : claimed < tolerance_ ? "tolerates fewer"
                                  : "tolerates all"];
  if (claimed == tolerance_ && !sick_.empty()) ++tally_["tolerates all again"];
  world_.crash(Crash::kPowerCut);
  (void)co_await world_.stop();
  std::vector<Medium*> answering;
  for (Medium& medium : world_.media) {
    if (medium.hang == Hang::kAll) medium.plugged = false;
    if (medium.plugged && medium.faults.read_error == 0) answering.push_back(&medium);
    medium.read_delay = {};
  }
  const World::Snapshot snapshot = world_.snapshot();
  for (int i = 0; i < (claimed == 0 ? 1 : kCombinations) && world_.first_fault().empty(); ++i) {
    for (size_t k = 0; k < answering.size(); ++k) {
      std::swap(answering[k], answering[k + random_.below(answering.size() - k)]);
      answering[k]->plugged = k >= claimed;
      if (k < claimed) world_.trace("without " + answering[k]->path);
    }
    world_.expect(co_await world_.start(true), "the start without them");
    if (world_.engine) co_await world_.verify();
    (void)co_await world_.stop();
    world_.restore(snapshot);
  }
}

Task<> SickLife::run() {
  const Geometry geometry = random_geometry(world_, Scale::kSmall, random_.below(2), 1, tally_);
  tolerance_ = geometry.code->tolerance();
  Settings& settings = world_.settings;
  settings.member_timeout = random_.one_in(2) ? 5s : 30s;
  settings.probe_interval = 20s;
  settings.rebuild_delay = random_.one_in(2) ? 10s : 10min;
  settings.slow_time = 4s;
  world_.longest_wait = (tolerance_ + 2) * settings.member_timeout + 30s;
  world_.choose_format();
  co_await world_.create(geometry, random_.between(60, 300), 32, 100);
  for (Medium& medium : world_.media) medium.remote = random_.one_in(2);
  world_.expect(co_await world_.start(), "start");
  if (!world_.engine) co_return;
  co_await fill(world_, world_.everything());
  for (u64 rounds = random_.between(1, 5); rounds > 0; --rounds) {
    Medium& medium = world_.media[random_.below(world_.media.size())];
    if (sick_.empty() || !random_.one_in(3)) {
      sicken(medium);
    } else {
      for (const std::string& path : sick_) recover(world_.medium_at(path));
    }
    if (!random_.one_in(3)) co_await work(Duration(random_.below(12'000'000'000)));
    if (random_.one_in(3)) co_await sleep_for(Duration(random_.below(40'000'000'000)));
  }
  co_await let_it_show();
  co_await audit();
  count_events(world_, tally_);
  for (const Event& event : world_.events) {
    const bool blames = event.kind == "member-failing" || event.kind == "member-failed";
    if (blames && !ever_sick_.contains(event.member)) world_.fault("it blames " + event.member);
  }
}

TEST(Tolerance, IsWhatTheReportSays) {
  const auto scenario = [](World& world, Tally& tally) -> Task<> {
    SickLife life(world, tally);
    co_await life.run();
  };
  run_seeds(scenario, 4,
            {"tolerates none", "tolerates fewer", "tolerates all again", "late write",
             "late write on a member that is back", "member-failing", "member-slow",
             "member-unreadable"});
}

}  // namespace
}  // namespace weft::sim
