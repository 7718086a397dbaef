#include "lib/system/sendmail.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <cstdlib>

#include "lib/system/files.h"
#include "lib/system/process.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr std::chrono::seconds kMailPatience(60);
constexpr size_t kMaxAnswerBytes = 1024;

Result<Fd> connect_to_mailer(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  Fd socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const timeval limit{.tv_sec = kMailPatience.count(), .tv_usec = 0};
  setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
  setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
  if (connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0)
    return socket;
  const Error error = errno_error(errno, "cannot reach " + path);
  return Error{error.code, error.message + "; start it: systemctl start weft-mail.socket"};
}

Status send_through(const std::string& path, const std::string& message) {
  const Result<Fd> socket = connect_to_mailer(path);
  WEFT_TRY(socket);
  // If the service has given up early, its answer says why.
  Status written = write_all(socket->get(), message, path);
  shutdown(socket->get(), SHUT_WR);
  // Not to the end of the stream, which a delivery in the background may hold open.
  std::string answer;
  for (char c = 0; answer.size() < kMaxAnswerBytes &&
                   TEMP_FAILURE_RETRY(read(socket->get(), &c, 1)) == 1 && c != '\n';) {
    answer += c;
  }
  if (answer == "sent") return written;
  if (!answer.empty()) return Error{Errc::kRefused, answer};
  return fail(Errc::kGone, "the mail service did not answer; see: journalctl -u 'weft-mail@*'");
}

}  // namespace

Result<std::string> find_sendmail() {
  const char* path = getenv("PATH");  // NOLINT(concurrency-mt-unsafe): nothing sets it.
  for (const std::string& folder :
       split(fmt::format("{}:/usr/sbin:/usr/lib", path == nullptr ? "" : path), ':')) {
    const std::string program = folder + "/sendmail";
    if (folder.starts_with('/') && access(program.c_str(), X_OK) == 0) return program;
  }
  return fail(Errc::kNotFound,
              "there is no sendmail; install a mailer, such as postfix, exim4 or msmtp-mta");
}

Status send_mail(const std::string& message, const std::string& socket) {
  if (!socket.empty()) return send_through(socket, message);
  const Result<std::string> sendmail = find_sendmail();
  WEFT_TRY(sendmail);
  return run_program({*sendmail, "-t", "-i"}, kMailPatience, {}, message);
}

}  // namespace weft
