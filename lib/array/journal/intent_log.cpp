#include "lib/array/journal/intent_log.h"

#include <cstring>

namespace weft {

std::vector<ArrayBlock> IntentLog::blocks_within(Blocks blocks) const {
  std::vector<ArrayBlock> found;
  for (auto entry = intents_.lower_bound({blocks.first, 0});
       entry != intents_.end() && entry->first.first < blocks.end; ++entry) {
    if (found.empty() || found.back() != entry->first.first) found.push_back(entry->first.first);
  }
  return found;
}

std::vector<const IntentLog::Intent*> IntentLog::durable() const {
  std::vector<const Intent*> found;
  for (const auto& [key, intent] : intents_) {
    if (intent.durable) found.push_back(&intent);
  }
  return found;
}

const IntentLog::Intent& IntentLog::add(ArrayBlock block, Checksum checksum, const u8* contents) {
  ++serial_;
  Intent& intent = intents_[{block, serial_}];
  intent = {{block, serial_, checksum}, Buffer(kBlockSize)};
  std::memcpy(intent.contents.data(), contents, kBlockSize);
  return intent;
}

void IntentLog::note_durable(LoggedBlock logged) {
  intents_.at({logged.block, logged.serial}).durable = true;
  drop_through(logged.block, logged.serial - 1);
}

void IntentLog::settle(const Update& update) {
  for (const ArrayBlock block : update.settled) drop_through(block, update.settled_through);
}

void IntentLog::restore(const LoggedBlock& logged, Buffer contents) {
  serial_ = std::max(serial_, logged.serial);
  intents_[{logged.block, logged.serial}] = {logged, std::move(contents), true};
}

void IntentLog::drop_through(ArrayBlock block, u64 serial) {
  intents_.erase(intents_.lower_bound({block, 0}), intents_.upper_bound({block, serial}));
}

}  // namespace weft
