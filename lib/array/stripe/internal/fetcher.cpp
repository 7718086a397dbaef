#include "lib/array/stripe/internal/fetcher.h"

#include <algorithm>
#include <cstring>

#include "lib/array/stripe/internal/unchanged.h"

namespace weft {
namespace {

// A disk that seeks passes over a few blocks in no less time than it takes to read them.
constexpr Duration kCostlyCommand = std::chrono::milliseconds(1);
constexpr u64 kLongestGap = 8;

}  // namespace

Fetcher::Fetcher(Volume& volume, const StripeLock& lock, StripeBlocks& blocks,
                 LaneRequests& requests)
    : volume_(volume), lock_(lock), blocks_(blocks), requests_(requests) {
  const u32 elements = blocks.code().elements();
  for (u32 strip = 0; strip < blocks.map().size(); ++strip) {
    const auto& [current, target] = blocks.map()[strip];
    const bool live = current.live() || target.live();
    if (live && current.intact == Sequence() && target.intact == Sequence()) continue;
    for (u32 position = strip * elements; position < (strip + 1) * elements; ++position) {
      if (live) {
        provable_.set(position);
      } else {
        try_load(position);  // There is nothing to look up, and the first plan knows it as lost.
      }
    }
  }
}

// Entries.

bool Fetcher::try_load(u32 position) {
  for (const Side side : kSides) {
    const StripLocation& location = blocks_.locations(position)[side];
    if (!location.live()) continue;
    for (const u32 lane : blocks_.lanes()) {
      const std::optional<BlockEntry> found =
          location.member->try_entry(blocks_.place({position, lane, side}));
      if (!found) return false;
      note_entry({position, lane, side}, *found);
    }
  }
  blocks_.loaded().set(position);
  requests_.note_loaded(position);
  return true;
}

Task<> Fetcher::load(u32 position, Permit /*permit*/) {
  for (const Side side : kSides) {
    const StripLocation& location = blocks_.locations(position)[side];
    for (const u32 lane : blocks_.lanes()) {
      if (!location.live()) break;
      const BlockRef block{position, lane, side};
      std::optional<BlockEntry> found = location.member->try_entry(blocks_.place(block));
      if (!found) found = co_await fetch_entry(*location.member, blocks_.place(block));
      note_entry(block, *found);
    }
  }
  blocks_.loaded().set(position);
  requests_.note_loaded(position);
}

// On a hard disk the table is a long seek away, so those that will want its next pages take them
// along. Many operations wait for such a load, so it does not queue behind their data.
Task<BlockEntry> Fetcher::fetch_entry(Member& member, MemberBlock block) {
  const IoClass io_class = lock_.io_class;
  const bool goes_on = io_class == IoClass::kJob ||
                       (io_class == IoClass::kStream && member.table.follows_loaded(block));
  if (goes_on && member.channel.disk()->rotating())
    co_await member.table.load_around(block, volume_.leaves_at_once());
  co_return co_await member.entry(block,
                                  io_class == IoClass::kClient ? io_class : IoClass::kMetadata);
}

void Fetcher::note_entry(BlockRef block, BlockEntry found) {
  BlockStatus& status = blocks_.status(block);
  status.entry = found;
  status.unchanged = false;
  status.unread_page =
      found.checksum == Checksum::lost() && blocks_.table(block).is_unread(blocks_.place(block));
}

void Fetcher::find_unchanged() {
  const Code& code = blocks_.code();
  for (const u32 lane : blocks_.lanes()) {
    const EntryOf entry_of = [&](u32 position) -> const BlockEntry& {
      return blocks_.entry({position, lane, kCurrent});
    };
    for (const u32 position : provable_) {
      for (const Side side : kSides) {
        const BlockRef block{position, lane, side};
        const StripLocation& location = blocks_.location(block);
        const Sequence sequence = blocks_.entry(block).sequence;
        if (!location.live() || location.intact == Sequence() || blocks_.knows(block)) continue;
        if (sequence < location.owned_from || sequence > location.intact) continue;
        const Bits unchanged =
            unchanged_data(code, blocks_.map(), entry_of, location, volume_.state().migrated);
        const auto is_unchanged = [&](const Entry& term) { return unchanged.test(term.index); };
        if (!std::ranges::all_of(code.column(position), is_unchanged)) continue;
        blocks_.status(block).unchanged = true;
        requests_.update(position, lane);
        requests_.invalidate_plans();
      }
    }
  }
}

// Whether an old entry is current shows only in the entries of the rest of its lane.
Task<> Fetcher::load_all(Bits positions) {
  const Bits& loaded = blocks_.loaded();
  const bool prove = provable_.any() && ((positions | loaded) & provable_).any();
  for (u32 position = 0; prove && position < blocks_.code().positions(); ++position) {
    if (!loaded.test(position)) positions.set(position);
  }
  Group loads;
  for (const u32 position : positions) {
    if (try_load(position)) continue;
    Permit permit = co_await volume_.begin_table_load();
    loads.spawn(load(position, std::move(permit)));
  }
  if (loads.running() > 0) co_await loads.join();
  if (prove && positions.any()) find_unchanged();
}

Task<> Fetcher::read_early(Bits positions) {
  std::vector<BlockRef> wanted;
  for (const Fetch& fetch : planned_fetches()) {
    if (positions.test(fetch.block.position)) wanted.push_back(fetch.block);
  }
  const size_t blocks = early_.plan(wanted);
  if (blocks == 0) co_return;
  u8* memory = co_await allocate(blocks);
  co_await early_.run(memory, lock_.io_class);
}

bool Fetcher::take_early(const Fetch& fetch) {
  const u8* contents = early_.verified(fetch.block);
  if (contents == nullptr) return false;
  if (fetch.into != nullptr) std::memcpy(fetch.into, contents, kBlockSize);
  requests_.note_verified(fetch.block.position, fetch.block.lane,
                          fetch.into != nullptr ? fetch.into : contents);
  return true;
}

Task<> Fetcher::load_entries() {
  Bits positions;
  for (u32 position = 0; position < blocks_.code().positions(); ++position) positions.set(position);
  return load_all(positions - blocks_.loaded());
}

Bits Fetcher::unloaded_operands() const {
  Bits positions;
  const Program* previous = nullptr;
  for (const u32 lane : blocks_.lanes()) {
    const Program* program = requests_.program(lane);
    if (program == nullptr || program == previous) continue;
    positions |= program->plan->reads;
    for (const Output& output : program->plan->writes) positions.set(output.index);
    previous = program;
  }
  positions -= blocks_.loaded();
  return positions;
}

// Blocks.

Fetcher::Fetches Fetcher::planned_fetches() const {
  Fetches fetches;
  for (const u32 lane : blocks_.lanes()) {
    const Program* program = requests_.program(lane);
    if (program == nullptr) continue;
    const auto first = static_cast<std::ptrdiff_t>(fetches.size());
    for (const u32 position : program->plan->reads) {
      const BlockRef current{position, lane, kCurrent};
      const BlockRef target{position, lane, kTarget};
      fetches.push_back({!blocks_.holds(current) && blocks_.holds(target) ? target : current});
    }
    // What is wanted as it is stored goes straight to the caller's memory.
    for (const Output& output : program->plan->data) {
      if (output.terms.empty() || is_computed(output)) continue;
      const u32 source = output.terms[0].operand.index;
      const auto found = std::lower_bound(
          fetches.begin() + first, fetches.end(), source,
          [](const Fetch& fetch, u32 position) { return fetch.block.position < position; });
      if (found != fetches.end() && found->block.position == source)
        found->into = requests_.datum(output.index, lane).into;
    }
  }
  if (blocks_.lanes().size() > 1) {
    std::ranges::sort(fetches, {}, [](const Fetch& fetch) {
      return u64{fetch.block.position} << 32 | fetch.block.lane;
    });
  }
  return fetches;
}

Task<u8*> Fetcher::allocate(size_t blocks) {
  co_await lock_.memory.grow(blocks * kBlockSize);
  co_return buffers_.emplace_back(blocks * kBlockSize).data();
}

Task<MemberOffset> Fetcher::source_of(BlockRef block) const {
  return blocks_.location(block).member->source_of(blocks_.place(block));
}

// How many unwanted blocks to read, so that a fetch shares a command with the one before it.
u64 Fetcher::gap_before(const Fetches& fetches, size_t index) const {
  const Settings& settings = volume_.settings();
  if (index == 0 || settings.objective != Objective::kCommands ||
      settings.strategy == Strategy::kBaseline) {
    return 0;
  }
  const BlockRef before = fetches[index - 1].block;
  const BlockRef block = fetches[index].block;
  const StripLocation& location = blocks_.location(block);
  if (&location != &blocks_.location(before) ||
      location.member->channel.latency() < kCostlyCommand ||
      fetches[index].source <= fetches[index - 1].source) {
    return 0;
  }
  const u64 gap = (fetches[index].source - fetches[index - 1].source) / kBlockSize - 1;
  return gap <= kLongestGap ? gap : 0;
}

// A `retry` is of blocks whose failure has been counted.
Task<> Fetcher::fetch(Fetches fetches, bool retry) {
  for (Fetch& fetch : fetches) {
    std::optional<MemberOffset> source =
        blocks_.location(fetch.block).member->try_source_of(blocks_.place(fetch.block));
    if (!source) source = co_await source_of(fetch.block);
    fetch.source = *source;
  }
  boost::container::small_vector<u8, 16> gaps;
  size_t scratch_blocks = 0;
  for (size_t i = 0; i < fetches.size(); ++i) {
    gaps.push_back(static_cast<u8>(gap_before(fetches, i)));
    scratch_blocks += gaps.back() + (fetches[i].into == nullptr ? 1 : 0);
  }
  u8* scratch = nullptr;
  if (scratch_blocks > 0) scratch = co_await allocate(scratch_blocks);
  const auto take_scratch = [&scratch] { return std::exchange(scratch, scratch + kBlockSize); };

  Transfers reads(lock_.io_class);
  reads.reserve(fetches.size());
  for (size_t i = 0; i < fetches.size(); ++i) {
    Fetch& fetch = fetches[i];
    Channel& channel = blocks_.location(fetch.block).member->channel;
    for (u64 back = gaps[i]; back > 0; --back)
      reads.read_if_easy(channel, fetch.source - back * kBlockSize, take_scratch());
    if (fetch.into == nullptr) fetch.into = take_scratch();
    reads.read(channel, fetch.source, fetch.into, blocks_.entry(fetch.block).checksum);
  }
  co_await reads.run();
  for (size_t i = 0, read = 0; i < fetches.size(); ++i, ++read) {
    read += gaps[i];
    const Fetch& fetch = fetches[i];
    bool good = reads.verified(read) || fetch_recovered(fetch);
    if (!good) good = co_await fetch_moved(fetch);
    if (good) {
      requests_.note_verified(fetch.block.position, fetch.block.lane, fetch.into);
    } else {
      note_failed(fetch.block, reads.failed(read), retry);
    }
  }
}

// A checkpoint finishes a move without the stripe's lock, and the old place may then be reused
// while a read of it still waits.
Task<bool> Fetcher::fetch_moved(Fetch fetch) {
  const MemberOffset source = co_await source_of(fetch.block);
  if (source == fetch.source) co_return false;
  Transfers read(lock_.io_class);
  read.read(blocks_.location(fetch.block).member->channel, source, fetch.into,
            blocks_.entry(fetch.block).checksum);
  co_await read.run();
  co_return read.verified(0);
}

// A read-only array keeps in memory what recovery has computed.
bool Fetcher::fetch_recovered(const Fetch& fetch) const {
  const StripLocation& location = blocks_.location(fetch.block);
  if (!location.live()) return false;
  const auto found = location.member->completed.find(blocks_.place(fetch.block));
  if (found == location.member->completed.end()) return false;
  std::memcpy(fetch.into, found->second.data(), kBlockSize);
  return Checksum::of(fetch.into) == blocks_.entry(fetch.block).checksum;
}

void Fetcher::note_failed(BlockRef block, bool unread, bool retry) {
  requests_.invalidate_plans();
  const StripLocation& location = blocks_.location(block);
  if (location.live() && unread) blocks_.status(block).unread = true;
  if (location.live() && !retry) {
    ++damaged_;
    // A block that could not be computed may have been given its entry alone.
    const bool known = !unread && volume_.state().unrepaired.overlaps(range_of(lock_.blocks));
    if (counting_ && !known)
      volume_.damage().count_error(location.id, unread ? ErrorKind::kRead : ErrorKind::kChecksum);
  }
  mark_bad(block);
}

void Fetcher::mark_bad(BlockRef block) {
  blocks_.status(block).bad = true;
  if (volume_.members().mode() == Mode::kWritable) requests_.repair(block.position, block.lane);
  requests_.update(block.position, block.lane);
}

Fetcher::Fetches Fetcher::stored_blocks(const Bits& lanes) const {
  WEFT_CHECK(blocks_.all_loaded());
  Fetches fetches;
  blocks_.for_each_live(lanes, [&](BlockRef block) {
    if (blocks_.holds(block) && blocks_.entry(block).checksum.stored()) fetches.push_back({block});
  });
  return fetches;
}

Task<> Fetcher::verify_all() { return fetch(stored_blocks(blocks_.all_lanes())); }

Task<> Fetcher::verify_rest(Bits lanes) {
  Fetches fetches;
  for (const Fetch& fetch : stored_blocks(lanes)) {
    if (!requests_.request(fetch.block.lane).cached.test(fetch.block.position))
      fetches.push_back(fetch);
  }
  return fetch(std::move(fetches));
}

Task<> Fetcher::read_again(Bits lanes) {
  const auto same_page = [this](BlockRef a, BlockRef b) {
    const Areas& areas = blocks_.location(a).member->areas();
    return a.position == b.position && a.side == b.side &&
           areas.segment_of(blocks_.place(a)) == areas.segment_of(blocks_.place(b));
  };
  std::vector<BlockRef> pages;  // One block under each.
  Fetches unread;
  blocks_.for_each_live(lanes, [&](BlockRef block) {
    BlockStatus& status = blocks_.status(block);
    if (status.unread) {
      status.unread = false;
      status.bad = false;
      unread.push_back({block});
    }
    if (!status.unread_page) return;
    blocks_.loaded().reset(block.position);
    if (pages.empty() || !same_page(pages.back(), block)) pages.push_back(block);
  });
  for (const Fetch& fetch : unread) requests_.update(fetch.block.position, fetch.block.lane);
  co_await fetch(std::move(unread), true);
  for (const BlockRef block : pages) co_await blocks_.table(block).reread(blocks_.place(block));
  co_await load_entries();
}

Task<> Fetcher::fetch_operands() {
  const bool early = lock_.io_class == IoClass::kClient && volume_.members().rotating();
  do {
    requests_.plan();
    if (const Bits positions = unloaded_operands(); positions.any()) {
      if (early) co_await read_early(positions);
      co_await load_all(positions);
    }
    if (!requests_.plans_valid()) continue;
    Fetches fetches = planned_fetches();
    // A member can fail while its entries are being loaded, or those of another.
    for (const Fetch& fetch : fetches) {
      if (blocks_.holds(fetch.block)) continue;
      requests_.update(fetch.block.position, fetch.block.lane);
      requests_.invalidate_plans();
    }
    if (requests_.plans_valid() && early) {
      const auto is_early = [this](const Fetch& fetch) { return take_early(fetch); };
      fetches.erase(std::remove_if(fetches.begin(), fetches.end(), is_early), fetches.end());
    }
    if (requests_.plans_valid() && !fetches.empty()) co_await fetch(std::move(fetches));
  } while (!requests_.plans_valid());
}

}  // namespace weft
