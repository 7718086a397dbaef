#include "lib/array/stripe/internal/losses.h"

#include <algorithm>

#include "lib/array/members/poison.h"
#include "lib/array/stripe/internal/salvage.h"

namespace weft {
namespace {

// The rest of a stripe that a migration's cursor divides is no longer data.
bool note_lost(const StripeWork& work, ArrayBlock block) {
  if (!work.lock.blocks.contains(block)) return false;
  work.volume.damage().note_lost({offset_of(block).value, kBlockSize});
  return true;
}

void note_unrepaired(const StripeWork& work) {
  const StripeBlocks& blocks = work.blocks;
  work.volume.damage().note_unrepaired(work.lock.blocks);
  blocks.for_each_live(work.requests.incomplete_lanes(), [&](BlockRef block) {
    if (!blocks.status(block).unread_page) return;
    if (UnreadPage* page = blocks.table(block).unread_page(blocks.place(block)))
      page->needed_at = now();
  });
}

// Reads blocks that no entry vouches for into `scratch`, and lists what each strip may hold.
Task<std::vector<std::vector<Contents>>> read_guesses(StripeWork& work,
                                                      const std::vector<BlockRef>& doubtful,
                                                      u8* scratch) {
  StripeBlocks& blocks = work.blocks;
  const Code& code = blocks.code();
  Transfers reads;
  for (size_t i = 0; i < doubtful.size(); ++i) {
    const MemberOffset source = co_await work.fetcher.source_of(doubtful[i]);
    reads.read(blocks.location(doubtful[i]).member->channel, source, scratch + i * kBlockSize);
  }
  co_await reads.run();

  // Two guesses for each side. Zeros are not stored, so a block whose entry is lost may be that.
  const Contents none(code.positions());
  std::vector<std::vector<Contents>> strips(code.width());
  for (size_t i = 0; i < doubtful.size(); ++i) {
    const BlockRef block = doubtful[i];
    if (reads.failed(i)) blocks.status(block).unread = true;
    std::vector<Contents>& guesses = strips[block.position / code.elements()];
    guesses.resize(4, none);
    const Checksum checksum = blocks.entry(block).checksum;
    const u8* read = reads.failed(i) ? nullptr : scratch + i * kBlockSize;
    guesses[2 * block.side][block.position] = checksum == Checksum::zero() ? zero_block() : read;
    if (checksum == Checksum::lost()) guesses[2 * block.side + 1][block.position] = zero_block();
  }
  for (std::vector<Contents>& guesses : strips) std::erase(guesses, none);
  co_return strips;
}

Task<> salvage_lane(StripeWork& work, u32 lane) {
  const StripeBlocks& blocks = work.blocks;
  const Request& asked = work.requests.request(lane);
  Bits wanted;
  std::vector<BlockRef> doubtful;
  blocks.for_each_live({lane}, [&](BlockRef block) {
    if (!asked.lost.test(block.position) || asked.cached.test(block.position)) return;
    if (blocks.knows(block)) {
      wanted.set(block.position);
    } else {
      doubtful.push_back(block);
    }
  });
  if (!wanted.any() || doubtful.empty() || blocks.is_distrusted(lane)) co_return;

  u8* scratch = co_await work.fetcher.allocate(doubtful.size() + wanted.count());
  Salvage salvage;
  salvage.guesses = co_await read_guesses(work, doubtful, scratch);
  scratch += doubtful.size() * kBlockSize;
  Plans& plans = work.volume.plans(blocks.shape());
  for (const u32 position : wanted) {
    salvage.known = {.lost = asked.lost, .cached = asked.cached, .zero = asked.zero};
    salvage.verified.assign(blocks.code().positions(), nullptr);
    for (const u32 held : asked.cached) salvage.verified[held] = work.requests.stored(held, lane);
    const std::optional<Checksum> checksum = blocks.known_checksum(position, lane);
    if (!checksum || !salvage_block(plans, salvage, position, *checksum, scratch)) continue;
    work.requests.note_verified(position, lane, scratch);
    scratch += kBlockSize;
  }
}

// Whether a lost block could be recognised if it turned up.
bool may_come_back(const StripeBlocks& blocks, u32 position, u32 lane) {
  return blocks.known_checksum(position, lane) || blocks.has_unread_page(position, lane);
}

// Where nothing can come back, poison costs nothing and gives the write its redundancy.
bool must_poison(const StripeWork& work, u32 lane) {
  const LaneRequests& requests = work.requests;
  if (requests.program(lane) == nullptr) return false;
  const Plan& plan = *requests.program(lane)->plan;
  const Request& asked = requests.request(lane);
  if (plan.refused) return true;
  for (const u32 position : asked.lost - asked.cached) {
    if (!requests.is_affected(position, lane) && may_come_back(work.blocks, position, lane))
      return false;
  }
  for (const u32 position : plan.unrepaired - asked.unwritable) {
    if (requests.is_affected(position, lane)) return true;
  }
  return false;
}

bool is_absent(const StripeWork& work, const StripLocations& strip) {
  return work.volume.state().members.at(strip[kCurrent].id).presence == Presence::kAbsent;
}

// The lanes in which going on would cost something that is there now.
Bits endangered_lanes(const StripeWork& work) {
  Bits lanes;
  for (const u32 lane : work.requests.incomplete_lanes()) {
    const Plan& plan = *work.requests.program(lane)->plan;
    if (must_poison(work, lane) || plan.unreadable.any()) lanes.set(lane);
    for (const u32 position : plan.unrepaired) {
      const bool of_use = may_come_back(work.blocks, position, lane) ||
                          is_absent(work, work.blocks.locations(position));
      if (of_use && work.requests.is_affected(position, lane)) lanes.set(lane);
    }
  }
  return lanes;
}

// Whether the faults in these lanes have had their time to pass, on members that otherwise answer.
Task<bool> has_waited(const StripeWork& work, RetryTimer& retries, Bits lanes) {
  const StripeBlocks& blocks = work.blocks;
  note_unrepaired(work);
  bool overdue = true;
  blocks.for_each_live(lanes, [&](BlockRef block) {
    if (blocks.status(block).unread_page)
      overdue = overdue && blocks.table(block).is_overdue(blocks.place(block));
  });
  Failures at_fault = blocks.failures(lanes);
  for (const StripLocations& strip : blocks.map()) {
    if (is_absent(work, strip)) ++at_fault[strip[kCurrent].id];
  }
  const bool expired =
      co_await retries.has_expired(work.volume, work.requests.first_block(), std::move(at_fault));
  if (!expired || !overdue) co_return false;
  for (const MemberId id : retries.unreadable())
    work.volume.members().member(id)->channel.fail_unreadable();
  const bool all_answer = retries.unreadable().empty();
  co_return all_answer;
}

// It begins with the blocks that share a parity with what is being written.
Task<> poison_neighbours(StripeWork& work, u32 lane) {
  const Code& code = work.blocks.code();
  LaneRequests& requests = work.requests;
  while (must_poison(work, lane)) {
    const Bits all = requests.unreadable(lane) - requests.request(lane).dirty;
    if (!all.any()) break;
    Bits near;
    for (u32 position = 0; position < code.positions(); ++position) {
      if (!requests.is_affected(position, lane)) continue;
      for (const Entry& term : code.column(position)) near.set(term.index);
    }
    near = near & all;
    co_await poison_blocks(work, lane, near.any() ? near : all);
    requests.restore(lane);
    requests.plan();
  }
}

}  // namespace

u64 list_losses(const StripeWork& work) {
  u64 count = 0;
  for (const u32 lane : work.requests.incomplete_lanes()) {
    for (const u32 data : work.requests.unreadable(lane)) {
      const bool listed = note_lost(work, work.requests.array_block(data, lane));
      if (listed) ++count;
    }
  }
  return count;
}

// A loose cable must suspend the array, and a read error may pass.
Task<Status> try_harder(StripeWork& work, Bits lanes) {
  Fetcher& fetcher = work.fetcher;
  for (Bits tried; lanes.any(); lanes = work.requests.incomplete_lanes() - tried) {
    tried |= lanes;
    co_await fetcher.load_entries();
    co_await fetcher.verify_rest(lanes);
    if (!work.blocks.failures(lanes).empty()) {
      WEFT_CO_TRY(co_await work.volume.members().probe());
      co_await fetcher.read_again(lanes);
      co_await fetcher.verify_rest(lanes);
    }
    for (const u32 lane : lanes) {
      if (work.requests.unreadable(lane).any()) co_await salvage_lane(work, lane);
    }
    co_await fetcher.fetch_operands();
  }
  co_return co_await work.volume.members().record_failures();
}

Task<> poison_blocks(StripeWork& work, u32 lane, Bits victims) {
  work.volume.invalidate_cache();
  u8* contents = co_await work.fetcher.allocate(victims.count());
  for (const u32 data : victims) {
    const ArrayBlock lost = work.requests.array_block(data, lane);
    poison(work.volume.state().secret, offset_of(lost), {contents, kBlockSize});
    work.requests.give(lost, contents, Checksum::of(contents));
    note_lost(work, lost);
    contents += kBlockSize;
  }
}

Task<Status> handle_losses(StripeWork& work, RetryTimer* retries) {
  Membership& members = work.volume.members();
  const LaneRequests& requests = work.requests;
  const u64 stripe = work.lock.stripe.value;
  const Error not_yet = fail(Errc::kAgain, "stripe {} cannot be read just now", stripe);
  WEFT_CO_TRY(co_await try_harder(work, requests.incomplete_lanes()));
  // The members must answer before the last try and after it, or the fault may not be the blocks'.
  for (int round = 0; retries != nullptr && endangered_lanes(work).any(); ++round) {
    const bool waited = co_await has_waited(work, *retries, endangered_lanes(work));
    WEFT_CO_TRY(co_await members.record_failures());
    if (!waited) co_return not_yet;
    if (round == 1 || work.blocks.failures(endangered_lanes(work)).empty()) break;
    WEFT_CO_TRY(co_await try_harder(work, requests.incomplete_lanes()));
  }
  const Bits known = requests.incomplete_lanes();
  for (const u32 lane : known) co_await poison_neighbours(work, lane);
  const u64 damaged = work.fetcher.damaged_blocks();
  co_await work.fetcher.fetch_operands();
  WEFT_CO_TRY(co_await members.record_failures());
  const bool new_damage = work.fetcher.damaged_blocks() != damaged;
  if (retries != nullptr && new_damage) co_return not_yet;
  for (const u32 lane : requests.incomplete_lanes()) {
    if (!requests.program(lane)->plan->refused) continue;
    if (retries != nullptr && members.whole() &&
        (requests.unreadable(lane) - requests.request(lane).dirty).any()) {
      co_return not_yet;
    }
    co_return fail(Errc::kIo, "stripe {} has too few members left to take a write", stripe);
  }
  if (!requests.complete()) note_unrepaired(work);
  co_return Status();
}

}  // namespace weft
