// The reference model: what each sector may read as.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <optional>
#include <vector>

#include "lib/base/units.h"
#include "tests/sim/meter.h"

namespace weft::sim {

// [first, end)
struct Sectors {
  u64 first = 0;
  u64 end = 0;
  [[nodiscard]] ArrayOffset offset() const { return ArrayOffset(first * kSectorSize); }
  [[nodiscard]] u64 bytes() const { return (end - first) * kSectorSize; }
};

// A value is the number of the write that made it, or 0 for zeros. Each sector is a register:
// a write replaces those that had ended when it began, and writes that overlap in time may land in
// either order. One that failed may have landed too.
class Model {
 public:
  using Moment = u64;  // Counts the beginnings and ends of writes.
  enum class Outcome : u8 { kFailed, kAcknowledged, kDurable };

  static void fill(u64 value, u64 sector, u8* into) {
    for (u64 i = 0; i < kSectorSize / 8; ++i) {
      const u64 word = i == 0 ? value : value * (2 * (sector * 64 + i) + 1) * 0x9e3779b97f4a7c15;
      std::memcpy(into + 8 * i, &word, 8);
    }
  }
  static std::optional<u64> value_of(u64 sector, const u8* contents) {
    u64 value = 0;
    std::memcpy(&value, contents, 8);
    std::array<u8, kSectorSize> expected{};
    fill(value, sector, expected.data());
    if (std::memcmp(contents, expected.data(), kSectorSize) != 0) return std::nullopt;
    return value;
  }

  // Returns the moment that names the write.
  Moment begin_write(Sectors sectors, u64 value);
  void end_write(Sectors sectors, Moment began, Outcome outcome);
  // For writes that do not overlap: the last to begin has succeeded, and the others are over.
  void acknowledge(Sectors sectors, bool durable);

  [[nodiscard]] Moment present() const { return clock_; }
  [[nodiscard]] Moment begin_flush() const { return clock_; }
  void end_flush(Moment began) { flushed_ = std::max(flushed_, began); }
  void cut_power();

  // Whether a read that began at `since`, and ends now, may return this.
  [[nodiscard]] bool allows(u64 sector, u64 value, Moment since) const;
  [[nodiscard]] bool allows(u64 sector, u64 value) const { return allows(sector, value, clock_); }
  // The same, for a read that did. If the writes that raced were all acknowledged before it began,
  // it has shown which of them won, and later reads must agree.
  [[nodiscard]] bool observe(u64 sector, u64 value, Moment since);
  // The first that cannot have been zeros at any time since then.
  [[nodiscard]] std::optional<u64> first_with_data(Sectors sectors, Moment since) const;
  // What was read once the array had started must stay.
  void settle(u64 sector, u64 value, bool durable);

  // The blocks that were ever written, in runs.
  [[nodiscard]] std::vector<Sectors> touched() const;

 private:
  static constexpr Moment kNever = ~Moment{0};

  struct Version {
    u64 value = 0;
    Moment began = 0;
    Moment ended = kNever;
    // Reads that begin from then on do not see it. A cut brings it back, unless a flush that began
    // from then on has ended, or it is buried under a durable write.
    Moment replaced = kNever;
    bool buried = false;
    bool acknowledged = false;  // Since the last cut.
  };
  using History = UncountedVector<Version>;  // In order of beginning.

  static bool holds(const History& history, u64 value, Moment since);
  [[nodiscard]] History first_history(u64 sector) const;
  void for_each(Sectors sectors, auto visit) {
    for (auto at = sectors_.lower_bound(sectors.first);
         at != sectors_.end() && at->first < sectors.end; ++at) {
      visit(at->second);
    }
  }

  UncountedMap<History> sectors_;   // Only those that were given data.
  UncountedMap<Sectors> zeroings_;  // Under way, by beginning. They may yet meet data.
  Moment clock_ = 0;
  Moment flushed_ = 0;
};

}  // namespace weft::sim
