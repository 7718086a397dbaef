#include "tools/bench/shelf/nbd_peer.h"

#include <sys/socket.h>

#include <array>
#include <vector>

namespace weft {

bool NbdPeer::greet(const DriveSpec& spec) {
  using namespace nbd;
  constexpr u16 kRotational = 1 << 4;
  send(pack(kServerMagic, kOptionMagic, u16{kFixedNewstyle | kNoZeroes}));
  std::array<u8, 16> head{};
  if (!receive(Bytes(head).first(4))) return false;
  while (receive(head)) {
    const u32 option = load<u32>(&head[8]);
    const u32 length = load<u32>(&head[12]);
    if (length > 2 * kLongestString || option == kOptAbort || option == kOptExportName) break;
    if (std::vector<u8> ignored(length); !receive(ignored)) break;
    const auto say = [&](u32 kind, const std::string& body) {
      send(pack(kOptionReplyMagic, option, kind, static_cast<u32>(body.size())) + body);
    };
    if (option != kOptInfo && option != kOptGo) {
      say(kRepUnsupported, "");
      continue;
    }
    const u16 flags = kHasFlags | kSendFlush | kSendFua | (spec.rotating ? kRotational : 0);
    say(kRepInfo, pack(kInfoExport, spec.capacity, flags));
    say(kRepAck, "");
    if (option == kOptGo) return true;
  }
  return false;
}

std::optional<nbd::NbdCommand> NbdPeer::next_command() {
  using namespace nbd;
  std::array<u8, kRequestSize> head{};
  if (!receive(head) || load<u32>(head.data()) != kRequestMagic) return std::nullopt;
  const NbdCommand command{load<u16>(&head[4]), load<u16>(&head[6]), load<u64>(&head[8]),
                           ArrayOffset(load<u64>(&head[16])), load<u32>(&head[24])};
  if (command.type == kCmdDisconnect || command.length > kLargestPayload) return std::nullopt;
  return command;
}

bool NbdPeer::receive(Bytes into) {
  return into.empty() ||
         recv(socket_.get(), into.data(), into.size(), MSG_WAITALL) == std::ssize(into);
}

void NbdPeer::reply(u64 cookie, u32 error, ConstBytes data) {
  send(nbd::pack(nbd::kSimpleReplyMagic, error, cookie), data);
}

void NbdPeer::send(std::string_view head, ConstBytes data) {
  std::array parts{iovec{const_cast<char*>(head.data()), head.size()},
                   iovec{const_cast<u8*>(data.data()), data.size()}};
  msghdr message{};
  message.msg_iov = parts.data();
  message.msg_iovlen = parts.size();
  const std::lock_guard lock(sending_);
  if (sendmsg(socket_.get(), &message, MSG_NOSIGNAL) != std::ssize(head) + std::ssize(data))
    shutdown(socket_.get(), SHUT_RDWR);
}

}  // namespace weft
