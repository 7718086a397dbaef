// weft-experiment: the measurements of docs/experiments.md. Each gives the same figures every time.
#include <algorithm>
#include <array>
#include <fstream>

#include "lib/base/text.h"
#include "lib/model/geometry.h"
#include "tests/experiments/plot.h"
#include "tests/experiments/rig.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr DriveSpec kHp2247{.capacity = u64{1981} * 13 * 40'000,
                            .track = 40'000,
                            .revolution = 11120us,
                            .heads = 13,
                            .head_switch = 800us,
                            .least_seek = 2900us,
                            .mean_seek = 10ms,
                            .queue = 20};
constexpr DriveSpec kReoDrive{.capacity = u64{11'250} * 8 * 200'000,
                              .track = 200'000,
                              .revolution = 8333us,
                              .heads = 8,
                              .head_switch = 800us,
                              .least_seek = 1086us,
                              .mean_seek = 7300us,
                              .queue = 32};
constexpr DriveSpec kNearline = hard_disk(8'000'000'000'000);

double seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

Geometry geometry_for(const GeometryRequest& request, u32 members, const DriveSpec& drive) {
  const Result<Geometry> geometry = choose_geometry(request, members, drive.capacity);
  if (!geometry) require(geometry.error());
  return *geometry;
}

// The optimizer against fixed rules.

struct ReoCode {
  const char* name;
  u32 width;
};
constexpr std::array<ReoCode, 6> kReoCodes{
    {{"raid5", 8}, {"evenodd", 9}, {"rdp", 8}, {"xcode", 7}, {"evenodd3", 10}, {"weaver3", 8}}};

// Pages of 4 or 8 KiB, most of them in a hot fifth and half read first, and a log.
Task<> oltp_step(Rig& rig, Random& random, u64& log) {
  const u64 tables = rig.size() / 8 * 7;
  if (random.one_in(5)) {
    log = (log + kBlockSize) % round_down(rig.size() - tables - kBlockSize, kBlockSize);
    co_return co_await rig.write(round_down(tables, kBlockSize) + log, kBlockSize, false);
  }
  const u64 length = random.between(1, 2) * kBlockSize;
  const u64 at = round_down(random.below(random.one_in(5) ? tables : tables / 5), length);
  if (random.one_in(2)) co_await rig.read(at, length);
  co_await rig.write(at, length, false);
}

// Runs of 4 to 128 KiB, half of which continue the last, and single blocks of metadata.
Task<> files_step(Rig& rig, Random& random, u64& next) {
  if (random.one_in(3))
    co_return co_await rig.write(random.below(rig.size() / kMiB) * kMiB, kBlockSize, false);
  const u64 most = u64{1} << random.below(6);
  const u64 length = random.between(divide_up(most, 2), most) * kBlockSize;
  if (random.one_in(2) || next + length > rig.size())
    next = round_down(random.below(rig.size() - length), kBlockSize);
  const u64 at = std::exchange(next, next + length);
  co_await rig.write(at, length, false);
}

struct Mix {
  const char* name;
  Task<> (*step)(Rig&, Random&, u64&);  // Draws all that it needs before it first waits.
};
constexpr std::array<Mix, 2> kMixes{{{"oltp", oltp_step}, {"files", files_step}}};

struct Pace {
  u32 writes = 0;
  u64 data = 0;  // Bytes of each member.
  u64 cache = 0;
  bool serial = false;  // Each write is flushed before the next, so timing hardly counts.
};
constexpr Pace kFullReplay{1000, 6 * kMiB, 8 * kMiB, false};
constexpr Pace kShortReplay{100, kMiB, kMiB, true};

struct Replay {
  ReoCode code;
  u32 failures = 0;
  Mix mix;
  Pace pace;
  Tally tally{};
  u64 xor_bytes = 0;

  Task<> conduct(Rig& rig) {
    co_await rig.stream(true);
    for (u32 slot = 0; slot < failures; ++slot) co_await rig.fail(slot);
    co_await sleep_for(1min);
    rig.tally = {};
    const u64 before = rig.engine().report().xor_bytes;
    Random random(1);
    u64 cursor = 0;
    Group steps;
    for (u32 i = 0; i < pace.writes; ++i) {
      steps.spawn(mix.step(rig, random, cursor));
      co_await sleep_for(20ms);
      if (!pace.serial) continue;
      co_await steps.join();
      co_await rig.flush();
      co_await sleep_for(200ms);
    }
    co_await steps.join();
    co_await rig.flush();
    co_await sleep_for(1min);
    tally = rig.tally;
    xor_bytes = rig.engine().report().xor_bytes - before;
  }

  [[nodiscard]] Replay under(const Geometry& geometry, Strategy strategy, u32 window) const {
    Replay replay = *this;
    const Settings settings{.cache_size = pace.cache, .strategy = strategy, .window = window};
    Rig::run({kReoDrive, geometry, pace.data, 64 * kMiB, settings},
             [&](Rig& rig) { return replay.conduct(rig); });
    return replay;
  }

  [[nodiscard]] std::string json() const {
    return fmt::format(
        R"({{"commands": {}, "data_commands": {}, "disk_seconds": {:.3f}, "xor_bytes": {}}})",
        tally.commands, tally.data_commands, seconds(tally.busy), xor_bytes);
  }
};

void for_each_case(Pace pace, const std::function<void(const Replay&, const Geometry&)>& visit) {
  for (const Mix& mix : kMixes) {
    for (const ReoCode& code : kReoCodes) {
      const Geometry geometry =
          geometry_for({code.name, code.width, 0, "left-symmetric", 24 * kKiB, 24 * kKiB},
                       code.width, kReoDrive);
      for (u32 failures = 0; failures <= geometry.code->tolerance(); ++failures)
        visit({code, failures, mix, pace}, geometry);
    }
  }
}

void save(const std::string& path, const std::string& text) {
  std::ofstream file(path);
  if (!(file << text).flush()) require(fail(Errc::kIo, "cannot write {}", path));
}

void run_reo(const std::string& directory) {
  save(directory + "/reo.json", "");
  fmt::print(
      "| Mix | Code | Failed | Commands | Strategy alone | Window alone | Data commands | "
      "Disk time | XOR |\n|---|---|---|---|---|---|---|---|---|\n");
  std::string json;
  std::array<double, 6> sums{};
  u32 rows = 0;
  for_each_case(kFullReplay, [&](const Replay& replay, const Geometry& geometry) {
    const Replay base = replay.under(geometry, Strategy::kBaseline, 0);
    const Replay window = replay.under(geometry, Strategy::kBaseline, 2);
    const Replay strategy = replay.under(geometry, Strategy::kAuto, 0);
    const Replay both = replay.under(geometry, Strategy::kAuto, 2);
    const std::array ratios{1.0 * both.tally.commands / base.tally.commands,
                            1.0 * strategy.tally.commands / base.tally.commands,
                            1.0 * window.tally.commands / base.tally.commands,
                            1.0 * both.tally.data_commands / base.tally.data_commands,
                            seconds(both.tally.busy) / seconds(base.tally.busy),
                            1.0 * both.xor_bytes / base.xor_bytes};
    fmt::print("| {} | {} | {} |", replay.mix.name, replay.code.name, replay.failures);
    for (size_t i = 0; i < ratios.size(); ++i) {
      fmt::print(" {:.3f} |", ratios.at(i));
      sums.at(i) += ratios.at(i);
    }
    fmt::print("\n");
    json += fmt::format(R"({}{{"mix": "{}", "code": "{}", "failures": {}, "baseline_w0": {}, )"
                        R"("baseline_w2": {}, "auto_w0": {}, "auto_w2": {}}})",
                        rows++ == 0 ? "[" : ",\n", replay.mix.name, replay.code.name,
                        replay.failures, base.json(), window.json(), strategy.json(), both.json());
  });
  fmt::print("| Mean | | |");
  for (const double sum : sums) fmt::print(" {:.3f} |", sum / rows);
  fmt::print("\n");
  save(directory + "/reo.json", json + "]\n");
}

void check_reo() {
  u64 all_base = 0;
  u64 all_best = 0;
  for_each_case(kShortReplay, [&](const Replay& replay, const Geometry& geometry) {
    const Tally base = replay.under(geometry, Strategy::kBaseline, 0).tally;
    const Tally best = replay.under(geometry, Strategy::kAuto, 2).tally;
    fmt::print("{}, {}, {} failed: {} commands for baseline, {} for auto\n", replay.mix.name,
               replay.code.name, replay.failures, base.commands, best.commands);
    // The commands for journal, checksums and labels vary a little with timing.
    if (best.data_commands > base.data_commands || best.commands > base.commands * 101 / 100)
      require(fail(Errc::kInvalid, "auto took more commands than baseline"));
    all_base += base.commands;
    all_best += best.commands;
  });
  if (all_best >= all_base) require(fail(Errc::kInvalid, "auto saved no commands in all"));
}

// Layouts under load.

constexpr std::array<u32, 8> kClients{1, 2, 4, 8, 10, 15, 20, 25};
constexpr std::array kConditions{"healthy", "degraded", "spared"};
constexpr std::array kLayouts{"pddl", "prime", "datum", "bibd", "left-symmetric"};

struct LayoutStudy {
  std::vector<u32> sizes;         // KiB.
  std::array<Figure, 2> figures;  // Reads, writes.
  size_t layout = 0;

  Task<> measure(Rig& rig, size_t condition) {
    for (const bool write : {false, true}) {
      // Every checksum page fits in either. Writes need room for all that is in flight.
      co_await rig.resize_cache(write ? 16 * kMiB : 4 * kMiB);
      for (size_t size = 0; size < sizes.size(); ++size) {
        Panel& panel = figures.at(write ? 1 : 0).panels[condition * sizes.size() + size];
        panel.title = fmt::format("{} KiB, {}", sizes[size], kConditions.at(condition));
        std::string row = fmt::format("{}\t{}\t{}\t{}", write ? "write" : "read",
                                      kConditions.at(condition), sizes[size], kLayouts.at(layout));
        for (const u32 clients : kClients) {
          const Load load{write, sizes[size] * kKiB, clients, 40 + 12 * clients};
          const double time = 1000 * seconds(co_await rig.apply(load));
          row += fmt::format("\t{:.1f}", panel.lines[layout].emplace_back(time));
        }
        fmt::print("{}\n", row);
      }
    }
  }

  Task<> conduct(Rig& rig, u32 spares) {
    const bool unspared = spares == 0 || layout == 0;
    co_await rig.stream(true);
    if (unspared) co_await measure(rig, 0);
    co_await rig.fail(0);
    if (unspared) co_await measure(rig, 1);
    if (spares == 0) co_return;
    co_await rig.rebuild();
    co_await measure(rig, 2);
  }
};

void run_pddl(const std::string& directory, const std::vector<u32>& sizes) {
  save(directory + "/pddl-reads.svg", "");
  const Figure blank{.names = {"PDDL", "PRIME", "DATUM", "BIBD", "RAID-5"},
                     .xs = kClients,
                     .columns = sizes.size(),
                     .panels = {kConditions.size() * sizes.size(),
                                Panel{.lines = std::vector<std::vector<double>>(kLayouts.size())}}};
  LayoutStudy study{sizes, {blank, blank}};
  study.figures[0].title = "Reads: mean response time in ms, by number of clients";
  study.figures[1].title = "FUA writes: mean response time in ms, by number of clients";
  fmt::print("access\tcondition\tKiB\tlayout");
  for (const u32 clients : kClients) fmt::print("\t{}", clients);
  fmt::print("\n");
  for (; study.layout < kLayouts.size(); ++study.layout) {
    // As in the paper, only PDDL has spare space while it is healthy or degraded.
    for (u32 spares = study.layout == 0 ? 1 : 0; spares <= 1; ++spares) {
      const u32 width = study.layout + 1 == kLayouts.size() ? 13 - spares : 4;
      const Result<Geometry> geometry =
          choose_geometry({"raid5", width, spares, kLayouts.at(study.layout), 8 * kKiB, 8 * kKiB},
                          13, kHp2247.capacity);
      if (!geometry) {
        fmt::print(stderr, "left out: {}\n", geometry.error().message);
        continue;
      }
      Rig::run({kHp2247, *geometry, 14 * kMiB, kHp2247.capacity / 16},
               [&](Rig& rig) { return study.conduct(rig, spares); });
    }
  }
  save(directory + "/pddl-reads.svg", study.figures[0].svg());
  save(directory + "/pddl-writes.svg", study.figures[1].svg());
}

// Strip, tile and journal on hard disks.

Task<> measure_sizes(Rig& rig, u64 data) {
  const auto print_rate = [](u64 bytes, Duration time) {
    fmt::print(" {:.0f} |", 1e-6 * bytes / seconds(time));
  };
  rig.scattered = false;
  for (const bool write : {true, false, true}) print_rate(rig.size(), co_await rig.stream(write));
  rig.scattered = true;
  for (const u64 length : {4 * kKiB, 256 * kKiB}) {
    for (const bool write : {false, true}) {
      const Load load{write, length, 32, 600};
      const Duration response = co_await rig.apply(load);
      fmt::print(" {:.0f} |", load.clients / seconds(response));
    }
  }
  rig.scattered = false;
  co_await rig.fail(0);
  print_rate(data / 13 * 12, co_await rig.rebuild());
}

u64 size_within(const std::string& text, u64 least, u64 most) {
  const Result<u64> size = parse_size(text);
  if (!size) require(size.error());
  if (*size < least || *size > most || *size % least != 0) {
    require(fail(Errc::kInvalid, "{} must be a multiple of {}, up to {}", text, format_size(least),
                 format_size(most)));
  }
  return *size;
}

void run_sizes(u64 strip, u64 tile, u64 journal) {
  const Geometry geometry =
      geometry_for({.strip = strip, .tile = tile, .rotating = true}, 13, kNearline);
  fmt::print(
      "| Strip | Tile | Journal | Fill | Read | Overwrite | 4K read | 4K write | 256K read | "
      "256K write | Rebuild |\n| {} | {} | {} |",
      format_size(geometry.strip), format_size(geometry.layout->spec().tile * geometry.strip),
      format_size(journal));
  const u64 data = std::max(104 * kMiB, 39 * tile);
  Rig::run({kNearline, geometry, data, journal},
           [&](Rig& rig) { return measure_sizes(rig, data); });
  fmt::print("\n");
}

int run_experiment(const std::vector<std::string>& words) {
  const std::string name = words.empty() ? "" : words[0];
  if (name == "reo" && words.size() == 2) {
    run_reo(words[1]);
  } else if (name == "reo-check" && words.size() == 1) {
    check_reo();
  } else if (name == "pddl" && words.size() >= 3) {
    std::vector<u32> sizes;
    for (size_t i = 2; i < words.size(); ++i)
      sizes.push_back(size_within(words[i], 8 * kKiB, kMiB) / kKiB);
    run_pddl(words[1], sizes);
  } else if (name == "sizes" && words.size() == 4) {
    run_sizes(size_within(words[1], kBlockSize, kMiB), size_within(words[2], kBlockSize, 16 * kMiB),
              size_within(words[3], kMiB, 4 * kGiB));
  } else {
    fmt::print(stderr,
               "usage: weft-experiment reo DIR | reo-check | pddl DIR SIZE... | sizes STRIP TILE "
               "JOURNAL\n");
    return 2;
  }
  return 0;
}

}  // namespace
}  // namespace weft::sim

int main(int argc, char** argv) { return weft::sim::run_experiment({argv + 1, argv + argc}); }
