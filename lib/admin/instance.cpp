#include "lib/admin/instance.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <algorithm>
#include <cctype>
#include <filesystem>
#include <set>

#include "lib/system/files.h"
#include "lib/system/process.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr size_t kMaxNameLength = 48;
constexpr std::string_view kSystemRuntime = "/run/weft";
constexpr std::string_view kSystemConfig = "/etc/weft";

bool is_alphanumeric(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9');
}

bool is_name_character(char c) { return is_alphanumeric(c) || c == '-' || c == '_' || c == '.'; }

bool is_name(std::string_view name) {
  return !name.empty() && name.size() <= kMaxNameLength && is_alphanumeric(name[0]) &&
         std::ranges::all_of(name, is_name_character);
}

std::string folder_in(const char* variable) {
  std::string folder = environment(variable);
  if (folder.empty()) return folder;
  folder = absolute_member(folder);
  while (folder.size() > 1 && folder.back() == '/') folder.pop_back();
  return folder;
}

// For a user with no login session, as under su or cron.
std::string last_resort_runtime() { return fmt::format("/tmp/weft-{}", geteuid()); }

std::string user_runtime() {
  // su leaves the variable pointing at the previous user's folder.
  for (const std::string& folder :
       {folder_in("XDG_RUNTIME_DIR"), fmt::format("/run/user/{}", geteuid())}) {
    if (access(folder.c_str(), W_OK) == 0) return folder + "/weft";
  }
  return last_resort_runtime();
}

std::string user_folder(const char* variable, const char* under_home) {
  const std::string folder = folder_in(variable);
  return (folder.empty() ? folder_in("HOME") + under_home : folder) + "/weft";
}

struct flock whole_file() {
  struct flock lock{};
  lock.l_type = F_WRLCK;
  lock.l_whence = SEEK_SET;
  return lock;
}

}  // namespace

std::string environment(const char* variable) {
  const char* value = getenv(variable);  // NOLINT(concurrency-mt-unsafe): only main() changes it.
  return value == nullptr ? "" : value;
}

bool is_uuid(std::string_view text) {
  const auto fits = [](char form, char c) {
    return form == '-' ? c == '-' : std::isxdigit(static_cast<u8>(c)) != 0;
  };
  return std::ranges::equal(std::string_view("xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"), text, fits);
}

Folders Folders::from_environment() {
  const bool root = geteuid() == 0;
  Folders folders{.runtime = folder_in("WEFT_RUNTIME_DIR"), .config = folder_in("WEFT_CONFIG_DIR")};
  if (folders.runtime.empty())
    folders.runtime = root ? std::string(kSystemRuntime) : user_runtime();
  if (folders.config.empty()) {
    folders.config = root ? std::string(kSystemConfig) : user_folder("XDG_CONFIG_HOME", "/.config");
    folders.state = root ? "/var/lib/weft" : user_folder("XDG_STATE_HOME", "/.local/state");
  } else {
    folders.state = folders.config == kSystemConfig ? "/var/lib/weft" : folders.config;
  }
  folders.system = folders.runtime == kSystemRuntime && folders.config == kSystemConfig;
  return folders;
}

std::vector<std::string> Folders::array_names() const {
  std::set<std::string> names;
  for (const auto& [folder, suffix] : {std::pair(config, ".toml"), std::pair(runtime, ".ctl")}) {
    std::error_code ignored;
    for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
      const std::string name = entry.path().stem();
      if (entry.path().extension() == suffix && is_name(name)) names.insert(name);
    }
  }
  return {names.begin(), names.end()};
}

Result<Instance> Instance::of(const std::string& name) {
  if (!is_name(name)) {
    return fail(Errc::kInvalid,
                "'{}' cannot name an array; the name comes first, and has up to {} letters, "
                "digits, '-', '_' and '.', like tank",
                name, kMaxNameLength);
  }
  Instance instance;
  instance.name_ = name;
  instance.folders_ = Folders::from_environment();
  return instance;
}

std::string Instance::uri() const {
  std::string uri = fmt::format("nbd+unix:///{}?socket=", name_);
  for (const char c : nbd_socket()) {
    const bool plain = is_name_character(c) || c == '/';
    uri += plain ? std::string(1, c) : fmt::format("%{:02X}", static_cast<u8>(c));
  }
  return uri;
}

Status Instance::prepare() const {
  constexpr size_t kMaxSocketPath = sizeof(sockaddr_un::sun_path) - 1;
  if (nbd_socket().size() > kMaxSocketPath) {
    return fail(Errc::kInvalid,
                "the socket path {} is too long: {} bytes, where Linux allows {}; set "
                "WEFT_RUNTIME_DIR to a shorter folder",
                nbd_socket(), nbd_socket().size(), kMaxSocketPath);
  }
  const std::string& folder = folders_.runtime;
  Status made = make_folder(folder, 0700);
  if (made && access(folder.c_str(), W_OK) != 0) made = errno_error(errno, "cannot use " + folder);
  struct stat status{};
  if (made && folder == last_resort_runtime() &&
      (lstat(folder.c_str(), &status) != 0 || status.st_uid != geteuid())) {
    made = fail(Errc::kPermission, "{} belongs to another user", folder);
  }
  if (made) return {};
  return fail(made.error().code, "{}; set WEFT_RUNTIME_DIR to a folder of your own",
              made.error().message);
}

// A POSIX record lock, since only those tell who holds them.
Result<Fd> Instance::lock(Duration patience) const {
  Fd file(open(lock_file().c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600));
  if (!file) return errno_error(errno, "cannot open " + lock_file());
  struct flock range = whole_file();
  int error = 0;
  const auto settled = [&] {
    error = fcntl(file.get(), F_SETLK, &range) == 0 ? 0 : errno;
    return error != EAGAIN && error != EACCES;
  };
  if (!wait_until(patience, settled)) {
    return fail(Errc::kBusy,
                "array {0} is already running, as process {1}; stop it first: weft stop {0}", name_,
                holder().value_or(0));
  }
  if (error != 0) return errno_error(error, "cannot lock " + lock_file());
  return file;
}

std::optional<pid_t> Instance::holder() const {
  const Fd file(open(lock_file().c_str(), O_RDONLY | O_CLOEXEC));
  struct flock range = whole_file();
  if (!file || fcntl(file.get(), F_GETLK, &range) != 0 || range.l_type == F_UNLCK) return {};
  return range.l_pid;
}

Error Instance::unknown() const {
  if (geteuid() != 0 && exists(fmt::format("{}/{}.toml", kSystemConfig, name_))) {
    return fail(Errc::kPermission, "array {} belongs to root; run this with sudo", name_);
  }
  std::vector<std::string> others = folders_.array_names();
  std::erase(others, name_);
  if (const std::string nearest = nearest_word(name_, others); !nearest.empty()) {
    return fail(Errc::kNotFound, "there is no array named {}; did you mean {}?", name_, nearest);
  }
  return fail(Errc::kNotFound,
              "there is no array named {0} in {1}; make one with 'weft create {0} MEMBER...', or "
              "open one with 'weft start {0} MEMBER...'",
              name_, folders_.config);
}

}  // namespace weft
