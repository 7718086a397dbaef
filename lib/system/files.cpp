#include "lib/system/files.h"

#include <fcntl.h>
#include <glob.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <array>
#include <climits>
#include <filesystem>

#include "lib/io/uri.h"

namespace weft {

namespace fs = std::filesystem;

bool exists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

std::string folder_of(const std::string& path) { return fs::path(path).parent_path(); }

std::string last_part(const std::string& path) { return path.substr(path.rfind('/') + 1); }

std::string link_target(const std::string& path) {
  std::array<char, PATH_MAX> target{};
  const ssize_t length = readlink(path.c_str(), target.data(), target.size());
  return length > 0 ? std::string(target.data(), length) : std::string();
}

std::vector<std::string> paths_matching(const std::string& pattern) {
  glob_t found{};
  std::vector<std::string> paths;
  if (glob(pattern.c_str(), 0, nullptr, &found) == 0) {
    paths.assign(found.gl_pathv, found.gl_pathv + found.gl_pathc);
  }
  globfree(&found);
  return paths;
}

std::string absolute_member(const std::string& member) {
  std::error_code error;
  const fs::path path = fs::absolute(member, error);
  if (error || is_uri(member)) return member;
  // ".." may follow a link, so it cannot be dropped.
  return path.string().find("/../") == std::string::npos ? path.lexically_normal() : path;
}

Error with_remedy(Error error) {
  const auto ends_in = [&](int number) {
    return error.message.ends_with(errno_error(number, "").message);
  };
  if (ends_in(ENOENT) || ends_in(ENOTDIR) || ends_in(EISDIR)) {
    error.message += "; check the path";
  } else if ((ends_in(EACCES) || ends_in(EPERM)) && geteuid() != 0) {
    error.message += "; run this as its owner, or with sudo";
  }
  return error;
}

Result<std::string> read_small_file(const std::string& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && errno == ENOENT) return std::string();
  if (!file) return errno_error(errno, "cannot read " + path);
  std::string contents;
  std::array<char, 16 * kKiB> chunk{};
  while (contents.size() <= 4 * kMiB) {
    const ssize_t count = TEMP_FAILURE_RETRY(read(file.get(), chunk.data(), chunk.size()));
    if (count < 0) return errno_error(errno, "cannot read " + path);
    if (count == 0) return contents;
    contents.append(chunk.data(), static_cast<size_t>(count));
  }
  return fail(Errc::kInvalid, "{} is over 4 MiB, so it is not Weft's; move it away", path);
}

Status write_all(int fd, std::string_view bytes, std::string_view what) {
  while (!bytes.empty()) {
    const ssize_t count = write(fd, bytes.data(), bytes.size());
    if (count < 0 && errno != EINTR)
      return errno_error(errno, fmt::format("cannot write {}", what));
    if (count > 0) bytes.remove_prefix(static_cast<size_t>(count));
  }
  return {};
}

Status make_folder(const std::string& path, mode_t mode) {
  std::error_code ignored;  // mkdir() reports it.
  fs::create_directories(folder_of(path), ignored);
  if (mkdir(path.c_str(), mode) == 0 || errno == EEXIST) return {};
  return errno_error(errno, "cannot make the folder " + path);
}

StagedFile::StagedFile(const std::string& path) : path_(path) {
  std::error_code error;
  const fs::path target = fs::canonical(path, error);  // A link stays a link.
  if (!error) path_ = target;
}

StagedFile::~StagedFile() {
  if (!staged_.empty()) unlink(staged_.c_str());
}

Status StagedFile::lock() {
  if (folder_) return {};
  const std::string folder = folder_of(path_);
  WEFT_TRY(make_folder(folder, 0755));
  folder_ = Fd(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!folder_ || flock(folder_.get(), LOCK_EX) != 0) {
    return errno_error(errno, "cannot lock the folder " + folder);
  }
  return {};
}

Status StagedFile::write(std::string_view contents) {
  WEFT_CHECK(folder_);
  staged_ = path_ + ".new";
  const Fd file(open(staged_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644));
  if (!file) return errno_error(errno, "cannot write " + path_);
  if (struct stat old{}; stat(path_.c_str(), &old) == 0) fchmod(file.get(), old.st_mode & 0777);
  WEFT_TRY(write_all(file.get(), contents, path_));
  if (fsync(file.get()) != 0) return errno_error(errno, "cannot write " + path_);
  return {};
}

Status StagedFile::commit() {
  WEFT_CHECK(!staged_.empty());
  if (rename(staged_.c_str(), path_.c_str()) != 0 || fsync(folder_.get()) != 0) {
    return errno_error(errno, "cannot write " + path_);
  }
  staged_.clear();
  return {};
}

}  // namespace weft
