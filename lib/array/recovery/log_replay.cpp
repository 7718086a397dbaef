#include "lib/array/recovery/log_replay.h"

namespace weft {

LogReplay::LogReplay(const Membership& members) : members_(members) {
  const CarriedLog& log = members.state().log;
  for (size_t i = 0; i < log.blocks.size(); ++i) {
    Unsettled& block = blocks_[log.blocks[i].block];
    block = {log.blocks[i], {}};
    for (const MemberId id : members.open_ids())
      block.sources.push_back({id, members.log_start(log.second_half) + i});
  }
}

std::vector<LogReplay::Unsettled> LogReplay::logged_in(const Manifest& manifest, u64 size) {
  std::vector<Unsettled> blocks;
  for (const LoggedBlock& logged : manifest.logged) {
    const u64 rank = divide_up(size, kBlockSize) + blocks.size();
    Unsettled& block = blocks.emplace_back(Unsettled{logged, {}});
    for (const JournalRecord& record : manifest.records) {
      if (record.holds_manifest) block.sources.push_back({record.id, record.start + rank});
    }
  }
  return blocks;
}

void LogReplay::settle(const Update& update, const std::set<ArrayBlock>& unstored) {
  for (const ArrayBlock block : update.settled) {
    if (unstored.contains(block)) continue;
    const auto found = blocks_.find(block);
    if (found != blocks_.end() && found->second.logged.serial <= update.settled_through)
      blocks_.erase(found);
  }
}

void LogReplay::add(const Manifest& manifest, u64 size) {
  for (Unsettled& block : logged_in(manifest, size)) blocks_[block.logged.block] = std::move(block);
  for (const Update& update : manifest.updates) settle(update);
}

Task<> LogReplay::add_last(const Manifest& manifest, u64 size,
                           const std::set<ArrayBlock>& unstored) {
  std::vector<Unsettled> logged = logged_in(manifest, size);
  for (Unsettled& block : logged) {
    block.contents = co_await read(block);
    if (block.contents.size() > 0) blocks_[block.logged.block] = std::move(block);
  }
  for (const Update& update : manifest.updates) settle(update, unstored);
}

Task<Buffer> LogReplay::read(const Unsettled& block) {
  Buffer contents(kBlockSize);
  for (const LogSource& source : block.sources) {
    Member* member = members_.live(source.id);
    if (member == nullptr || source.journal_block >= members_.journal_blocks()) continue;
    const bool good = co_await member->channel.read(member->areas().journal(source.journal_block),
                                                    contents.bytes());
    if (good && Checksum::of(contents.data()) == block.logged.checksum) co_return contents;
  }
  co_return Buffer();
}

Task<Status> LogReplay::restore(IntentLog& log, bool force) {
  log.clear();
  for (auto& [number, block] : blocks_) {
    Buffer contents = std::move(block.contents);
    if (contents.size() == 0) contents = co_await read(block);
    const bool possible =
        number < members_.state().all_blocks().end && log.size() < members_.state().log.capacity;
    if (possible && contents.size() > 0) {
      log.restore(block.logged, std::move(contents));
    } else if (!force) {
      co_return fail(Errc::kCorrupt,
                     "every copy of a recent write to offset {} is damaged; connect any missing "
                     "members, or accept that some blocks may be out of date with --force",
                     offset_of(number).value);
    }
  }
  co_return Status();
}

}  // namespace weft
