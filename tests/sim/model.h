// The reference model: what each sector may read as.
#pragma once

#include <algorithm>
#include <cstring>
#include <map>
#include <optional>
#include <vector>

#include "lib/base/units.h"

namespace weft::sim {

// [first, end)
struct Sectors {
  u64 first = 0;
  u64 end = 0;
  [[nodiscard]] ArrayOffset offset() const { return ArrayOffset(first * kSectorSize); }
  [[nodiscard]] u64 bytes() const { return (end - first) * kSectorSize; }
};

// A value is the number of the write that made it, or 0 for zeros. Writes to one sector do not
// overlap in time.
class Model {
 public:
  using Moment = std::map<u64, u64>;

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

  void begin_write(Sectors sectors, u64 value) {
    for (u64 sector = sectors.first; value != 0 && sector < sectors.end; ++sector)
      sectors_.try_emplace(sector);
    for_each(sectors, [&](History& history) { history.values.push_back(value); });
  }
  void acknowledge(Sectors sectors, bool durable) {
    for_each(sectors, [&](History& history) {
      history.acknowledged = history.values.size() - 1;
      if (durable) history.durable = history.acknowledged;
    });
  }

  [[nodiscard]] Moment begin_flush() const {
    Moment moment;
    for (const auto& [sector, history] : sectors_) {
      if (history.acknowledged > history.durable)
        moment.emplace_hint(moment.end(), sector, history.acknowledged);
    }
    return moment;
  }
  void end_flush(const Moment& moment) {
    for (const auto& [sector, index] : moment)
      sectors_[sector].durable = std::max(sectors_[sector].durable, index);
  }
  void cut_power() {
    for (auto& [sector, history] : sectors_) history.acknowledged = history.durable;
  }

  [[nodiscard]] bool allows(u64 sector, u64 value) const {
    const auto found = sectors_.find(sector);
    if (found == sectors_.end()) return value == 0;
    const History& history = found->second;
    return std::count(history.values.begin() + static_cast<std::ptrdiff_t>(history.acknowledged),
                      history.values.end(), value) > 0;
  }
  // What was read once the array had started must stay.
  void settle(u64 sector, u64 value, bool durable) {
    begin_write({sector, sector + 1}, value);
    acknowledge({sector, sector + 1}, durable);
  }

  // The blocks that were ever written, in runs.
  [[nodiscard]] std::vector<Sectors> touched() const {
    std::vector<Sectors> runs;
    for (const auto& [sector, history] : sectors_) {
      const u64 first = round_down(sector, 8);
      if (runs.empty() || runs.back().end < first) runs.push_back({first, first});
      runs.back().end = first + 8;
    }
    return runs;
  }

 private:
  struct History {
    std::vector<u64> values{0};
    u64 durable = 0;       // A cut keeps this value or a later one.
    u64 acknowledged = 0;  // Anything else does the same for this one.
  };

  void for_each(Sectors sectors, auto visit) {
    for (auto at = sectors_.lower_bound(sectors.first);
         at != sectors_.end() && at->first < sectors.end; ++at) {
      visit(at->second);
    }
  }

  std::map<u64, History> sectors_;
};

}  // namespace weft::sim
