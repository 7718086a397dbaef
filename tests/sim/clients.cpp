#include "tests/sim/clients.h"

namespace weft::sim {

void Clients::start(u64 limit) {
  choose_places(limit);
  for (u64 count = world_.random.between(1, 4); count > 0; --count)
    running_.spawn(run(world_.random.between(1, 10)));
}

void Clients::flood(u64 limit) {
  choose_places(limit);
  running_.spawn(run_flood());
}

void Clients::stream(u64 limit) {
  choose_places(limit);
  running_.spawn(run_stream());
}

Task<> Clients::run_stream() {
  Random& random = world_.random;
  const u64 length = std::min(limit_, 8 * random.between(16, 128));
  const u64 first = round_down(std::min(places_[random.below(places_.size())], limit_ - length), 8);
  const u64 step = 8 * random.between(8, 64);
  for (u64 passes = random.between(2, 3); passes > 0; --passes) {
    for (u64 at = first; at < first + length && !world_.crashed(); at += step) {
      const Sectors some{at, std::min(at + step, first + length)};
      if (may_overlap || !is_busy(some)) co_await request(some, Kind::kWrite);
    }
    if (!world_.crashed() && !random.one_in(4)) (void)co_await world_.flush();
  }
}

void Clients::choose_places(u64 limit) {
  Random& random = world_.random;
  limit_ = limit;
  if (places_.empty()) places_ = {0, random.below(limit), limit};
  if (random.one_in(4)) places_.push_back(random.below(limit));
}

Clients::Kind Clients::choose_kind() {
  const u64 choice = world_.random.below(16);
  if (choice < 1) return Kind::kStatus;
  if (choice < 3) return Kind::kTrim;
  if (choice < 6) return Kind::kRead;
  return choice < 9 ? Kind::kFlush : Kind::kWrite;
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

Sectors Clients::choose_within(Sectors field, u64 longest) {
  Random& random = world_.random;
  const u64 first = random.between(field.first, field.end - 1);
  const u64 end = first + random.between(1, longest);
  if (random.one_in(3)) return {first, std::min(field.end, end)};
  return {round_down(first, 8), std::min(field.end, round_up(end, 8))};
}

bool Clients::is_busy(Sectors sectors) const {
  return std::ranges::any_of(
      busy_, [&](Sectors other) { return other.first < sectors.end && sectors.first < other.end; });
}

Task<> Clients::run(u64 requests) {
  Random& random = world_.random;
  for (; requests > 0 && !world_.crashed(); --requests) {
    const Kind kind = choose_kind();
    const Sectors sectors = choose(kind <= Kind::kTrim && random.one_in(4));
    if (!may_overlap && is_busy(sectors)) continue;
    co_await request(sectors, kind);
    if (random.one_in(2)) co_await sleep_for(Duration(random.below(3'000'000)));
  }
}

// Trims meet fragments, reads meet solid data, and a mixture is crowded enough to collide.
Task<> Clients::run_flood() {
  Random& random = world_.random;
  const std::optional<Kind> only =
      std::array<std::optional<Kind>, 4>{Kind::kTrim, Kind::kRead}.at(random.below(4));
  const u64 stride = only == Kind::kTrim ? 64 << random.below(4) : 8;
  const u64 length = std::min(limit_, stride * (only ? 256 : 4 << random.below(6)));
  const u64 first = std::min(places_[random.below(places_.size())], limit_ - length);
  const Sectors field{first, first + length};
  co_await scatter(field, stride);
  if (world_.crashed()) co_return;
  if (only == Kind::kTrim) ++counts_.trim_floods;
  if (only == Kind::kRead && world_.engine->report().health == Health::kDegraded)
    ++counts_.degraded_read_floods;

  Group queue;
  const u64 depth = random.one_in(2) ? kDeepestQueue : random.between(16, kDeepestQueue);
  for (u64 left = only == Kind::kTrim ? depth : 2 * depth; left > 0 && !world_.crashed(); --left) {
    const Kind kind = only && !random.one_in(16) ? *only : choose_kind();
    const u64 longest = kind <= Kind::kTrim ? length / 4 + 1 : random.one_in(16) ? 192 : 16;
    queue.spawn(request(choose_within(field, longest), kind));
    if (queue.running() == kDeepestQueue) ++counts_.full_queues;
    co_await queue.join(depth - 1);
  }
  co_await queue.join();
}

Task<> Clients::scatter(Sectors field, u64 stride) {
  for (u64 at = round_up(field.first, 8); at + 8 <= field.end && !world_.crashed(); at += stride) {
    const Sectors one{at, at + 8};
    const Status status = co_await world_.write(one);
    if (!status) co_return;
  }
  if (!world_.crashed()) (void)co_await world_.flush();
}

// The world judges the answers.
Task<> Clients::request(Sectors sectors, Kind kind) {
  const bool fua = world_.random.one_in(5);
  if (kind == Kind::kFlush) {
    (void)co_await world_.flush();
    co_return;
  }
  if (is_busy(sectors)) ++counts_.overlaps;
  const auto held = busy_.insert(busy_.end(), sectors);
  if (kind == Kind::kStatus) {
    co_await world_.check_extents(sectors);
  } else if (kind == Kind::kTrim) {
    (void)co_await world_.zero(sectors, fua);
  } else if (kind == Kind::kRead) {
    (void)co_await world_.read(sectors);
  } else {
    (void)co_await world_.write(sectors, fua);
  }
  busy_.erase(held);
}

}  // namespace weft::sim
