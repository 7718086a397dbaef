#include "lib/array/stripe/internal/read_back.h"

#include <map>
#include <set>

namespace weft {
namespace {

std::vector<BlockRef> bad_blocks_of(const StripeWork& work) {
  std::vector<BlockRef> bad;
  if (work.fetcher.damaged_blocks() == 0) return bad;
  work.blocks.for_each_live(work.blocks.all_lanes(), [&](BlockRef block) {
    if (work.blocks.status(block).bad) bad.push_back(block);
  });
  return bad;
}

void list_bad(StripeWork& work, BlockRef block) {
  work.volume.damage().note_bad(work.blocks.location(block).id, work.lock.blocks);
}

Task<> flush_members(const StripeBlocks& blocks, const std::vector<BlockRef>& written) {
  std::map<MemberId, Member*> members;
  for (const BlockRef block : written)
    members[blocks.location(block).id] = blocks.location(block).member;
  Group flushes;
  for (const auto& [id, member] : members) flushes.spawn(member->channel.flush());
  co_await flushes.join();
}

}  // namespace

void list_bad_blocks(StripeWork& work) {
  const std::vector<BlockRef> bad = bad_blocks_of(work);
  if (bad.empty()) return;
  const Bits incomplete = work.requests.incomplete_lanes();
  for (const BlockRef block : bad) {
    if (!incomplete.test(block.lane)) list_bad(work, block);
  }
}

Task<Result<u64>> read_back(StripeWork& work, const Solution& solution, WasStored was_stored) {
  const StripeBlocks& blocks = work.blocks;
  DamageLog& damage = work.volume.damage();
  const std::vector<BlockRef> bad = bad_blocks_of(work);
  if (bad.empty()) co_return u64{0};
  const Bits incomplete = work.requests.incomplete_lanes();
  std::vector<BlockRef> written;
  std::vector<BlockRef> repaired;
  for (const BlockRef block : bad) {
    const Computed computed = solution.at(block.position, block.lane);
    if (computed.contents == nullptr || computed.checksum == Checksum::lost() ||
        !was_stored(block)) {
      if (!incomplete.test(block.lane)) list_bad(work, block);
    } else {
      (computed.checksum.stored() ? written : repaired).push_back(block);  // Zeros are not stored.
    }
  }
  if (!written.empty()) {
    u8* scratch = co_await work.fetcher.allocate(written.size());
    co_await flush_members(blocks, written);
    Transfers reads;
    for (size_t i = 0; i < written.size(); ++i) {
      const MemberOffset source = co_await work.fetcher.source_of(written[i]);
      reads.read(blocks.location(written[i]).member->channel, source, scratch + i * kBlockSize,
                 solution.at(written[i].position, written[i].lane).checksum);
    }
    co_await reads.run();
    for (size_t i = 0; i < written.size(); ++i) {
      if (reads.verified(i)) {
        repaired.push_back(written[i]);
      } else if (blocks.location(written[i]).live()) {
        list_bad(work, written[i]);
        damage.allow_repairs();  // This is no longer only what a check has found.
      }
    }
  }
  std::set<MemberId> with_read_errors;
  for (const BlockRef block : repaired) {
    ++damage.faults(blocks.location(block).id).repaired_blocks;
    if (blocks.status(block).unread) with_read_errors.insert(blocks.location(block).id);
  }
  for (const MemberId id : with_read_errors) ++damage.faults(id).repaired_reads;
  WEFT_CO_TRY(co_await work.volume.members().record_failures());
  co_return repaired.size();
}

}  // namespace weft
