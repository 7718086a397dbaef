// StripeIo: planning, and fetching the entries and blocks that the plans need.
#include <algorithm>
#include <cstring>

#include "lib/array/stripe/stripe_io.h"
#include "lib/array/stripe/unchanged.h"

namespace weft {
namespace {

// A disk that seeks passes over a few blocks in no less time than it takes to read them.
constexpr Duration kCostlyCommand = std::chrono::milliseconds(1);
constexpr u64 kLongestGap = 8;

}  // namespace

bool StripeIo::try_load(u32 position) {
  for (const u32 location : {0U, 1U}) {
    const StripLocation& place = locations_of(position).at(location);
    for (const u32 lane : covered_) {
      if (!place.live()) break;
      const std::optional<BlockEntry> found =
          place.member->try_entry(block_at(shape_, place, position, lane));
      if (!found) return false;
      note_entry(position, lane, location, *found);
    }
  }
  note_loaded(position);
  return true;
}

Task<> StripeIo::load(u32 position, Permit /*permit*/) {
  for (const u32 location : {0U, 1U}) {
    const StripLocation& place = locations_of(position).at(location);
    for (const u32 lane : covered_) {
      if (!place.live()) break;
      const BlockEntry found =
          co_await place.member->entry(block_at(shape_, place, position, lane));
      note_entry(position, lane, location, found);
    }
  }
  note_loaded(position);
}

void StripeIo::note_entry(u32 position, u32 lane, u32 location, BlockEntry found) {
  Block& known = block(position, lane);
  known.entries.at(location) = found;
  known.unread_page &= ~(1 << location);
  known.unchanged &= ~(1 << location);
  if (found.checksum == Checksum::lost() &&
      table_of(position, location).is_unread(place_of(position, lane, location)))
    known.unread_page |= 1 << location;
}

void StripeIo::note_loaded(u32 position) {
  loaded_.set(position);
  for (const u32 lane : covered_) {
    classify(position, lane);
    Request& asked = request(lane);
    if (restored_if_lost_.test(position) && asked.lost.test(position) &&
        !asked.unwritable.test(position)) {
      asked.repair.set(position);
    }
    surprised_ = surprised_ || asked.lost.test(position) || asked.zero.test(position);
  }
}

void StripeIo::find_unchanged() {
  const Code& code = shape_.code();
  for (const u32 lane : covered_) {
    const EntryOf entry_of = [&](u32 position) -> const BlockEntry& {
      return entry(position, lane, 0);
    };
    for (const u32 position : provable_) {
      for (const u32 location : {0U, 1U}) {
        const StripLocation& place = locations_of(position).at(location);
        const Sequence sequence = entry(position, lane, location).sequence;
        if (!place.live() || place.intact == Sequence() || knows(position, lane, location) ||
            sequence < place.owned_from || sequence > place.intact) {
          continue;
        }
        const Bits unchanged =
            unchanged_data(code, map_, entry_of, place, volume_.members.state.migrated);
        const auto is_unchanged = [&](const Entry& term) { return unchanged.test(term.index); };
        if (!std::ranges::all_of(code.column(position), is_unchanged)) continue;
        block(position, lane).unchanged |= 1 << location;
        classify(position, lane);
        surprised_ = true;
      }
    }
  }
}

// Whether an old entry is current shows only in the entries of the rest of its lane.
Task<> StripeIo::load_all(Bits positions) {
  const bool prove = provable_.any() && ((positions | loaded_) & provable_).any();
  for (u32 position = 0; prove && position < shape_.code().positions(); ++position) {
    if (!loaded_.test(position)) positions.set(position);
  }
  Group loads;
  for (const u32 position : positions) {
    if (try_load(position)) continue;
    Permit permit = co_await volume_.table_loads.acquire();
    loads.spawn(load(position, std::move(permit)));
  }
  if (loads.running() > 0) co_await loads.join();
  if (prove && positions.any()) find_unchanged();
}

Task<> StripeIo::load_entries() {
  Bits positions;
  for (u32 position = 0; position < shape_.code().positions(); ++position) positions.set(position);
  return load_all(positions - loaded_);
}

void StripeIo::plan() {
  surprised_ = false;
  const Lane* previous = nullptr;
  for (Lane& lane : lanes_) {
    const Request& asked = lane.request;
    if (!asked.read.any() && !asked.dirty.any() && !asked.repair.any()) {
      lane.program = nullptr;
      continue;
    }
    const bool alike = previous != nullptr && previous->request == asked;
    lane.program = alike ? previous->program : plans_.program(asked);
    previous = &lane;
  }
}

Bits StripeIo::unloaded_operands() const {
  Bits positions;
  const Program* previous = nullptr;
  for (const Lane& lane : lanes_) {
    if (!lane.program || lane.program.get() == previous) continue;
    previous = lane.program.get();
    positions |= previous->plan->reads;
    for (const Output& output : previous->plan->writes) positions.set(output.index);
  }
  return positions -= loaded_;
}

StripeIo::Fetches StripeIo::planned_fetches() {
  Fetches fetches;
  for (const u32 lane : covered_) {
    const ProgramPtr& program = lanes_[rank(lane)].program;
    if (!program) continue;
    const auto first = static_cast<std::ptrdiff_t>(fetches.size());
    for (const u32 position : program->plan->reads) {
      fetches.push_back(
          {position, lane, holds(position, lane, 0) || !holds(position, lane, 1) ? 0U : 1U});
    }
    // What is wanted as it is stored goes straight to the caller's memory.
    for (const Output& output : program->plan->data) {
      if (output.terms.empty() || is_computed(output)) continue;
      const auto found = std::lower_bound(
          fetches.begin() + first, fetches.end(), output.terms[0].operand.index,
          [](const Fetch& fetch, u32 position) { return fetch.position < position; });
      if (found != fetches.end() && found->position == output.terms[0].operand.index) {
        found->into = data_[index(output.index, lane)].into;
      }
    }
  }
  if (lanes_.size() > 1) {
    std::ranges::sort(fetches, {},
                      [](const Fetch& fetch) { return u64{fetch.position} << 32 | fetch.lane; });
  }
  return fetches;
}

Task<u8*> StripeIo::allocate(size_t blocks) {
  co_await memory_.grow(blocks * kBlockSize);
  co_return buffers_.emplace_back(blocks * kBlockSize).data();
}

MemberOffset StripeIo::source_of(const Fetch& fetch) const {
  const StripLocation& location = locations_of(fetch.position).at(fetch.location);
  return location.member->source_of(block_at(shape_, location, fetch.position, fetch.lane));
}

// How many unwanted blocks to read, so that a fetch shares a command with the one before it.
u64 StripeIo::gap_before(const Fetches& fetches, size_t index) const {
  const Settings& settings = volume_.settings();
  if (index == 0 || settings.objective != Objective::kCommands ||
      settings.strategy == Strategy::kBaseline) {
    return 0;
  }
  const Fetch& before = fetches[index - 1];
  const Fetch& fetch = fetches[index];
  const StripLocation& location = locations_of(fetch.position).at(fetch.location);
  if (&location != &locations_of(before.position).at(before.location) ||
      location.member->channel.latency() < kCostlyCommand || source_of(fetch) <= source_of(before)) {
    return 0;
  }
  const u64 gap = (source_of(fetch) - source_of(before)) / kBlockSize - 1;
  return gap <= kLongestGap ? gap : 0;
}

Task<> StripeIo::fetch(Fetches fetches) {
  boost::container::small_vector<u8, 16> gaps;
  size_t homeless = 0;
  for (size_t i = 0; i < fetches.size(); ++i) {
    gaps.push_back(static_cast<u8>(gap_before(fetches, i)));
    homeless += gaps.back() + (fetches[i].into == nullptr ? 1 : 0);
  }
  u8* next = nullptr;
  if (homeless > 0) next = co_await allocate(homeless);

  Transfers reads;
  reads.reserve(fetches.size());
  for (size_t i = 0; i < fetches.size(); ++i) {
    Fetch& fetch = fetches[i];
    Channel& channel = locations_of(fetch.position).at(fetch.location).member->channel;
    const MemberOffset source = source_of(fetch);
    for (u64 back = gaps[i]; back > 0; --back)
      reads.bridge(channel, source - back * kBlockSize, std::exchange(next, next + kBlockSize));
    if (fetch.into == nullptr) fetch.into = std::exchange(next, next + kBlockSize);
    reads.read(channel, source, fetch.into, entry(fetch.position, fetch.lane, fetch.location).checksum);
  }
  co_await reads.run();
  for (size_t i = 0, read = 0; i < fetches.size(); ++i, ++read) {
    read += gaps[i];
    note_fetched(fetches[i], reads.verified(read), reads.failed(read));
  }
}

bool StripeIo::fetch_completed(const Fetch& fetch) const {
  const StripLocation& location = locations_of(fetch.position).at(fetch.location);
  if (!location.live()) return false;
  const auto found =
      location.member->completed.find(block_at(shape_, location, fetch.position, fetch.lane));
  if (found == location.member->completed.end()) return false;
  std::memcpy(fetch.into, found->second.data(), kBlockSize);
  return Checksum::of(fetch.into) == entry(fetch.position, fetch.lane, fetch.location).checksum;
}

void StripeIo::note_fetched(const Fetch& fetch, bool good, bool unread) {
  Block& fetched = block(fetch.position, fetch.lane);
  if (good || fetch_completed(fetch)) {
    fetched.stored = fetch.into;
    request(fetch.lane).cached.set(fetch.position);
    return;
  }
  surprised_ = true;
  if (const StripLocation& location = locations_of(fetch.position).at(fetch.location); location.live()) {
    ++damaged_;
    // A block that could not be computed may have been given its entry alone.
    const bool known = !unread && volume_.members.state.unrepaired.overlaps(range_of(locked_));
    if (blame_ && !known) volume_.members.count_error(location.id, unread);
    if (unread) fetched.unread |= 1 << fetch.location;
  }
  mark_bad(fetch.position, fetch.lane, fetch.location);
}

Task<> StripeIo::verify_all(bool blame) {
  blame_ = blame;
  Fetches fetches;
  for_each_place(all_lanes(), [&](u32 position, u32 lane, u32 location) {
    if (holds(position, lane, location) && entry(position, lane, location).checksum.stored())
      fetches.push_back({position, lane, location});
  });
  return fetch(std::move(fetches));
}

// Only what is not in memory yet.
Task<> StripeIo::verify(Bits lanes) {
  Fetches fetches;
  for_each_place(lanes, [&](u32 position, u32 lane, u32 location) {
    if (holds(position, lane, location) && entry(position, lane, location).checksum.stored() &&
        !request(lane).cached.test(position)) {
      fetches.push_back({position, lane, location});
    }
  });
  return fetch(std::move(fetches));
}

// Ends with every operand of every plan in memory.
Task<> StripeIo::converge() {
  do {
    plan();
    if (const Bits positions = unloaded_operands(); positions.any()) co_await load_all(positions);
    if (surprised_) continue;
    Fetches fetches = planned_fetches();
    // A member can fail while its entries are being loaded, or those of another.
    for (const Fetch& fetch : fetches) {
      if (holds(fetch.position, fetch.lane, fetch.location)) continue;
      classify(fetch.position, fetch.lane);
      surprised_ = true;
    }
    if (!surprised_ && !fetches.empty()) co_await fetch(std::move(fetches));
  } while (surprised_);
}

}  // namespace weft
