#include "lib/kernel/nbd_netlink.h"

#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include <memory>
#include <optional>

#include "lib/kernel/system.h"

namespace weft::kernel {
namespace {

// With one connection and no time limit, the kernel lets a request take as long as it needs. At
// this interval it looks whether the request's socket has been replaced, and only then sends it
// again. So this bounds the pause that a killed daemon causes.
constexpr const char* kCheckMilliseconds = "5000";
// A device from release 1.0.0 has four connections, so it sends every late request again. Its
// limit shows that, and is raised to outlast the slowest.
constexpr const char* kReleasedMilliseconds = "10000";
constexpr u64 kResendSeconds = 120;
// How long I/O waits for a daemon.
constexpr u64 kUnservedSeconds = 7 * 24 * 3600;

std::string mark_of(const std::string& array) { return "weft:" + array; }

bool is_marked(const std::string& array, u32 index) {
  return read_text(DeviceId{Driver::kNbd, index}.attribute("backend")) == mark_of(array);
}

std::string timeout_file(u32 index) {
  return DeviceId{Driver::kNbd, index}.attribute("queue/io_timeout");
}

class Netlink {
 public:
  Netlink() {
    WEFT_CHECK(socket_ != nullptr && message_ != nullptr);
    family_ = genl_connect(socket_.get());
    if (family_ >= 0) family_ = genl_ctrl_resolve(socket_.get(), NBD_GENL_FAMILY_NAME);
  }

  [[nodiscard]] bool has_driver() const { return family_ >= 0; }

  // A message has room for far more than is ever put in it.
  void begin(u8 command, const std::string& array, std::optional<u32> index) {
    WEFT_CHECK(genlmsg_put(message_.get(), NL_AUTO_PORT, NL_AUTO_SEQ, family_, 0, 0, command,
                           NBD_GENL_VERSION) != nullptr);
    WEFT_CHECK(
        nla_put_string(message_.get(), NBD_ATTR_BACKEND_IDENTIFIER, mark_of(array).c_str()) == 0);
    if (index) WEFT_CHECK(nla_put_u32(message_.get(), NBD_ATTR_INDEX, *index) == 0);
  }
  void put(int attribute, u64 value) {
    WEFT_CHECK(nla_put_u64(message_.get(), attribute, value) == 0);
  }
  void put_size(u64 size) {
    put(NBD_ATTR_SIZE_BYTES, size);
    put(NBD_ATTR_BLOCK_SIZE_BYTES, kSectorSize);
  }
  void put_link(const NbdLink& link) {
    put(NBD_ATTR_DEAD_CONN_TIMEOUT, kUnservedSeconds);
    nlattr* list = nla_nest_start(message_.get(), NBD_ATTR_SOCKETS);
    nlattr* item = nla_nest_start(message_.get(), NBD_SOCK_ITEM);
    WEFT_CHECK(nla_put_u32(message_.get(), NBD_SOCK_FD, link.socket.get()) == 0);
    nla_nest_end(message_.get(), item);
    nla_nest_end(message_.get(), list);
  }

  Status send(const char* what) {
    nl_socket_modify_cb(socket_.get(), NL_CB_VALID, NL_CB_CUSTOM, on_reply, this);
    nl_socket_modify_err_cb(socket_.get(), NL_CB_CUSTOM, on_error, this);
    int result = has_driver() ? nl_send_auto(socket_.get(), message_.get()) : family_;
    if (result >= 0) result = nl_wait_for_ack(socket_.get());
    if (result >= 0) return {};
    const Error error = refusal_ != 0 ? errno_error(refusal_, what)
                                      : fail(Errc::kIo, "{}: {}", what, nl_geterror(result));
    return fail(error.code, "{}; `dmesg` may say why", error.message);
  }

  [[nodiscard]] std::optional<u32> index_in_reply() const { return index_; }

 private:
  static int on_reply(nl_msg* reply, void* self) {
    if (nlattr* index = nlmsg_find_attr(nlmsg_hdr(reply), GENL_HDRLEN, NBD_ATTR_INDEX)) {
      static_cast<Netlink*>(self)->index_ = nla_get_u32(index);
    }
    return NL_OK;
  }
  static int on_error(sockaddr_nl* /*sender*/, nlmsgerr* error, void* self) {
    static_cast<Netlink*>(self)->refusal_ = -error->error;
    return NL_STOP;
  }

  std::unique_ptr<nl_sock, void (*)(nl_sock*)> socket_{nl_socket_alloc(), nl_socket_free};
  std::unique_ptr<nl_msg, void (*)(nl_msg*)> message_{nlmsg_alloc(), nlmsg_free};
  int family_ = 0;  // Or libnl's error.
  int refusal_ = 0;
  std::optional<u32> index_;
};

}  // namespace

Status load_nbd_driver() {
  // Asking for the family makes newer kernels load the module themselves.
  return load_module("nbd", [] { return Netlink().has_driver(); });
}

std::vector<u32> nbd_devices_of(const std::string& array) {
  std::vector<u32> indexes = numbers_after("/sys/block/nbd");
  std::erase_if(indexes, [&](u32 index) { return !is_marked(array, index); });
  return indexes;
}

Result<u32> nbd_connect(const std::string& array, const NbdLink* link) {
  Netlink netlink;
  netlink.begin(NBD_CMD_CONNECT, array, std::nullopt);
  netlink.put_size(link->size);
  netlink.put(NBD_ATTR_SERVER_FLAGS, link->flags);
  netlink.put(NBD_ATTR_TIMEOUT, 0);
  netlink.put_link(*link);
  WEFT_TRY(netlink.send("cannot make an nbd device"));
  if (const auto index = netlink.index_in_reply()) return *index;
  for (const u32 index : nbd_devices_of(array)) WEFT_TRY(nbd_disconnect(array, index));
  return fail(Errc::kIo, "the kernel did not say which nbd device it made; try again");
}

Status nbd_shorten_pause(u32 index) {
  return write_attribute(timeout_file(index), kCheckMilliseconds);
}

// Without the size: a change of size waits for the I/O that waits for these sockets.
Status nbd_reconnect(const std::string& array, u32 index, const NbdLink* link) {
  Netlink netlink;
  netlink.begin(NBD_CMD_RECONFIGURE, array, index);
  const std::string timeout = read_text(timeout_file(index));
  if (timeout == kReleasedMilliseconds) netlink.put(NBD_ATTR_TIMEOUT, kResendSeconds);
  netlink.put_link(*link);
  return netlink.send("cannot reconnect the nbd device");
}

Status nbd_resize(const std::string& array, u32 index, u64 size) {
  Netlink netlink;
  netlink.begin(NBD_CMD_RECONFIGURE, array, index);
  netlink.put_size(size);
  return netlink.send("cannot resize the nbd device");
}

Status nbd_disconnect(const std::string& array, u32 index) {
  if (!is_marked(array, index)) return {};
  Netlink netlink;
  netlink.begin(NBD_CMD_DISCONNECT, array, index);
  return netlink.send("cannot disconnect the nbd device");
}

}  // namespace weft::kernel
