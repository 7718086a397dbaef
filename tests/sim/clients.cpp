#include "tests/sim/clients.h"

namespace weft::sim {

void Clients::start(u64 limit) {
  Random& random = world_.random;
  limit_ = limit;
  if (places_.empty()) places_ = {0, random.below(limit), limit};
  if (random.one_in(4)) places_.push_back(random.below(limit));
  for (u64 count = random.between(1, 4); count > 0; --count)
    running_.spawn(run(random.between(1, 10)));
}

Sectors Clients::choose(bool huge) {
  Random& random = world_.random;
  if (huge) {
    const u64 first = random.below(limit_);
    return {first, random.between(first + 1, limit_)};
  }
  const u64 length = std::min(limit_, random.between(1, random.one_in(5) ? 192 : 24));
  const u64 near = places_[random.below(places_.size())] + random.below(256);
  const u64 first = std::min(near - std::min<u64>(near, 128), limit_ - length);
  if (random.one_in(3)) return {first, first + length};
  return {round_down(first, 8), std::min(limit_, round_up(first + length, 8))};
}

Task<> Clients::run(u64 requests) {
  Random& random = world_.random;
  for (; requests > 0 && !world_.crashed(); --requests) {
    const u64 kind = random.below(16);
    const Sectors sectors = choose(kind < 3 && random.one_in(4));
    const auto overlaps = [&](Sectors other) {
      return other.first < sectors.end && sectors.first < other.end;
    };
    if (std::ranges::any_of(busy_, overlaps)) continue;
    const auto held = busy_.insert(busy_.end(), sectors);
    co_await request(sectors, kind);
    busy_.erase(held);
    if (random.one_in(2)) co_await sleep_for(Duration(random.below(3'000'000)));
  }
}

// The world judges the answers.
Task<> Clients::request(Sectors sectors, u64 kind) {
  const bool fua = world_.random.one_in(5);
  if (kind < 1) {
    co_await world_.check_extents(sectors);
  } else if (kind < 3) {
    (void)co_await world_.zero(sectors, fua);
  } else if (kind < 6) {
    (void)co_await world_.read(sectors);
  } else if (kind < 9) {
    (void)co_await world_.flush();
  } else {
    (void)co_await world_.write(sectors, fua);
  }
}

}  // namespace weft::sim
