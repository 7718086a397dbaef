#include "tests/sim/model.h"

namespace weft::sim {

Model::Moment Model::begin_write(Sectors sectors, u64 value) {
  const Moment began = ++clock_;
  if (value == 0) zeroings_.emplace(began, sectors);
  auto next = sectors_.lower_bound(sectors.first);
  for (u64 sector = sectors.first; value != 0 && sector < sectors.end; ++sector, ++next) {
    if (next != sectors_.end() && next->first == sector) continue;
    next = sectors_.emplace_hint(next, sector, first_history(sector));
  }
  for_each(sectors, [&](History& history) { history.push_back({.value = value, .began = began}); });
  return began;
}

Model::History Model::first_history(u64 sector) const {
  History history;
  history.reserve(2);
  history.push_back({.ended = 0, .acknowledged = true});
  for (const auto& [began, sectors] : zeroings_) {
    if (sectors.first <= sector && sector < sectors.end) history.push_back({.began = began});
  }
  return history;
}

void Model::end_write(Sectors sectors, Moment began, Outcome outcome) {
  const Moment ended = ++clock_;
  zeroings_.erase(began);
  for_each(sectors, [&](History& history) {
    for (Version& version : history) {
      if (version.began == began) {
        version.ended = ended;
        version.acknowledged = outcome != Outcome::kFailed;
      } else if (version.ended < began && outcome != Outcome::kFailed) {
        version.replaced = std::min(version.replaced, ended);
        version.buried = version.buried || outcome == Outcome::kDurable;
      }
    }
  });
}

void Model::acknowledge(Sectors sectors, bool durable) {
  const Moment ended = ++clock_;
  std::erase_if(zeroings_, [&](const auto& zeroing) {
    return sectors.first <= zeroing.second.first && zeroing.second.end <= sectors.end;
  });
  for_each(sectors, [&](History& history) {
    for (Version& version : history) version.ended = std::min(version.ended, ended);
    history.back().acknowledged = true;
    for (Version& version : std::span(history).first(history.size() - 1)) {
      version.replaced = std::min(version.replaced, ended);
      version.buried = version.buried || durable;
    }
  });
}

void Model::cut_power() {
  for (auto& [sector, history] : sectors_) {
    std::erase_if(history,
                  [&](const Version& old) { return old.buried || old.replaced <= flushed_; });
    for (Version& version : history) {
      version.replaced = kNever;
      version.acknowledged = false;
    }
  }
}

bool Model::holds(const History& history, u64 value, Moment since) {
  return std::any_of(history.rbegin(), history.rend(), [&](const Version& version) {
    return version.value == value && version.replaced > since;
  });
}

bool Model::allows(u64 sector, u64 value, Moment since) const {
  const auto found = sectors_.find(sector);
  return found == sectors_.end() ? value == 0 : holds(found->second, value, since);
}

std::optional<u64> Model::first_with_data(Sectors sectors, Moment since) const {
  for (auto at = sectors_.lower_bound(sectors.first);
       at != sectors_.end() && at->first < sectors.end; ++at) {
    if (!holds(at->second, 0, since)) return at->first;
  }
  return std::nullopt;
}

bool Model::observe(u64 sector, u64 value, Moment since) {
  const auto found = sectors_.find(sector);
  if (found == sectors_.end()) return value == 0;
  History& history = found->second;
  if (!holds(history, value, since)) return false;
  const auto undecided = [&](const Version& version) {
    return version.replaced > since && (!version.acknowledged || version.ended > since);
  };
  if (std::ranges::any_of(history, undecided)) return true;
  for (Version& version : history) {
    if (version.value != value && version.replaced == kNever) version.replaced = ++clock_;
  }
  return true;
}

void Model::settle(u64 sector, u64 value, bool durable) {
  const Sectors one{sector, sector + 1};
  begin_write(one, value);
  acknowledge(one, durable);
}

std::vector<Sectors> Model::touched() const {
  std::vector<Sectors> runs;
  for (const auto& [sector, history] : sectors_) {
    const u64 first = round_down(sector, 8);
    if (runs.empty() || runs.back().end < first) runs.push_back({first, first});
    runs.back().end = first + 8;
  }
  return runs;
}

}  // namespace weft::sim
