#include "lib/array/stripe/internal/store.h"

#include <algorithm>

#include "lib/array/stripe/internal/read_back.h"

namespace weft {
namespace {

// Below this, a second flush costs more than writing twice.
constexpr size_t kLeastDirectBlocks = 16;

bool is_under_unread_page(const StripeBlocks& blocks, BlockRef block) {
  return blocks.status(block).unread_page && blocks.location(block).live();
}

// Whether the changes are many, and all go where nothing is stored. They then need no second copy.
bool goes_to_free_space(const StripeBlocks& blocks, const std::vector<Change>& changes) {
  const size_t whole_stripe = size_t{blocks.shape().geometry.lanes()} * blocks.code().positions();
  if (changes.size() < std::min(kLeastDirectBlocks, whole_stripe)) return false;
  for (const Change& change : changes) {
    for (const Side side : kSides) {
      const BlockRef block{change.position, change.lane, side};
      if (blocks.location(block).live() && blocks.entry(block).checksum != Checksum::zero())
        return false;
    }
  }
  return true;
}

// Where a repair was asked for and failed, and the old entry must not come to be believed.
std::vector<BlockRef> unknown_blocks(const StripeWork& work, const Solution& solution,
                                     const LocationFilter& required) {
  std::vector<BlockRef> unknown;
  if (!required) return unknown;
  work.blocks.for_each_live(work.requests.incomplete_lanes(), [&](BlockRef block) {
    const StripLocation& location = work.blocks.location(block);
    const BlockEntry& old = work.blocks.entry(block);
    const bool failed = work.requests.request(block.lane).repair.test(block.position) &&
                        solution.at(block.position, block.lane).contents == nullptr;
    if (failed && required(location) &&
        (old.sequence < location.trusted_from || old.checksum == Checksum::lost())) {
      unknown.push_back(block);
    }
  });
  return unknown;
}

// Zeros need no writing. But amid data they would cut a hard disk's run into many commands.
bool pads_run(const StripeBlocks& blocks, BlockRef block, Computed computed) {
  if (computed.checksum != Checksum::zero() || block.side != kTarget || !blocks.in_use() ||
      !blocks.location(block).member->channel.disk()->rotating()) {
    return false;
  }
  for (u32 position = 0; position < blocks.code().positions(); ++position) {
    if (blocks.known_checksum(position, block.lane).value_or(Checksum::zero()).stored())
      return true;
  }
  return false;
}

Placed place_block(const StripeBlocks& blocks, BlockRef block, Computed computed) {
  // With its checksum, a block that is not there can still be told from any other.
  if (computed.contents == nullptr)
    computed.checksum =
        blocks.known_checksum(block.position, block.lane).value_or(Checksum::lost());
  const StripLocation& location = blocks.location(block);
  const BlockEntry& old = blocks.entry(block);
  return {.member = location.member,
          .id = location.id,
          .block = blocks.place(block),
          .checksum = computed.checksum,
          .contents = computed.contents,
          .pads = pads_run(blocks, block, computed),
          .has_entry = blocks.in_use() && computed.checksum.stored() &&
                       old.checksum == computed.checksum && old.sequence >= location.trusted_from};
}

}  // namespace

Error page_unread() { return fail(Errc::kAgain, "a page of checksums cannot be read just now"); }

Task<Status> commit(StripeWork& work, const Solution& solution, std::function<void()> on_durable,
                    Update update, bool may_move) {
  const StripeBlocks& blocks = work.blocks;
  update.shape = work.lock.shape_index;
  update.stripe = work.lock.stripe;
  update.changes = solution.changes(work.requests);
  if (update.changes.empty() && update.settled.empty()) {
    // The members that were judged to need no change must be all there are.
    WEFT_CO_TRY(co_await work.volume.members().record_failures());
    on_durable();
    co_return Status();
  }
  boost::container::small_vector<const u8*, 8> contents;
  contents.reserve(update.changes.size());
  for (const Change& change : update.changes) {
    contents.push_back(solution.at(change.position, change.lane).contents);
    if (!blocks.has_unread_page(change.position, change.lane)) continue;
    for (const Side side : kSides) {
      const BlockRef block{change.position, change.lane, side};
      if (!is_under_unread_page(blocks, block)) continue;
      const bool settable = co_await blocks.table(block).make_settable(blocks.place(block));
      if (!settable) co_return page_unread();
    }
  }
  update.direct = goes_to_free_space(blocks, update.changes);
  const std::span<const u8* const> all(contents.data(), contents.size());
  WEFT_CO_TRY(co_await work.volume.journal().commit(update, blocks.map(), all, work.lock.io_class,
                                                    may_move, std::move(on_durable)));
  if (work.fetcher.damaged_blocks() == 0) co_return Status();
  // The update is durable, so a suspension now is the next operation's to report.
  const WasStored all_computed = [](BlockRef) { return true; };
  (void)co_await read_back(work, solution, all_computed);
  co_return Status();
}

Task<Result<PutOutcome>> put(StripeWork& work, const Solution& solution, LocationFilter required) {
  const StripeBlocks& blocks = work.blocks;
  std::vector<BlockRef> wanted = unknown_blocks(work, solution, required);
  for (const Change& change : solution.changes(work.requests)) {
    for (const Side side : kSides) {
      const BlockRef block{change.position, change.lane, side};
      if (blocks.lacks(block)) wanted.push_back(block);
    }
  }
  PutOutcome outcome;
  std::vector<Placed> placed;
  for (const BlockRef block : wanted) {
    if (is_under_unread_page(blocks, block)) {
      const StripLocation& location = blocks.location(block);
      const bool needed = required && required(location);
      const bool tried = std::ranges::count(outcome.blocked, location.id) > 0;
      bool settable = false;
      if (needed && !tried)
        settable = co_await blocks.table(block).make_settable(blocks.place(block));
      if (!settable) {
        if (!tried) outcome.blocked.push_back(location.id);
        if (needed) outcome.postponed = true;
        continue;
      }
    }
    const Computed computed = solution.at(block.position, block.lane);
    placed.push_back(place_block(blocks, block, computed));
    if (computed.contents != nullptr && computed.checksum.stored()) ++outcome.stored_blocks;
  }
  if (!outcome.blocked.empty()) work.volume.damage().note_unrepaired(work.lock.blocks);
  if (!placed.empty()) WEFT_CO_TRY(co_await work.volume.journal().put(placed, work.lock.io_class));
  if (work.fetcher.damaged_blocks() == 0) co_return outcome;
  const WasStored unblocked = [&](BlockRef block) { return !is_under_unread_page(blocks, block); };
  const Result<u64> repaired = co_await read_back(work, solution, unblocked);
  if (!repaired) co_return repaired.error();
  outcome.repaired_blocks = *repaired;
  co_return outcome;
}

Task<> give_up_pages(StripeWork& work, const Solution& solution, Instant since) {
  StripeBlocks& blocks = work.blocks;
  const std::vector<Change> changes = solution.changes(work.requests);
  for (const Change& change : changes) {
    for (const Side side : kSides) {
      const BlockRef block{change.position, change.lane, side};
      if (!is_under_unread_page(blocks, block)) continue;
      ChecksumTable& table = blocks.table(block);
      const MemberBlock place = blocks.place(block);
      const UnreadPage* page = table.unread_page(place);
      if (page == nullptr || page->since + block_retry_time(work.volume.settings()) > since ||
          page->needed_at >= since) {
        continue;
      }
      const bool still_unread = co_await table.reread(place);
      if (still_unread) {
        const bool given_up = co_await table.give_up(place);
        if (!given_up) co_return;
      }
      blocks.status(block).unread_page = false;
    }
  }
}

}  // namespace weft
