package appliancetest

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var curlNeeds = testbed.Needs{"curl": "curl"}

// apiUser is somebody on another machine, with a token and the authority's certificate.
type apiUser struct {
	t             *testing.T
	server, token string
	caFile        string
}

func newAPIUser(t *testing.T, n *testbed.Node, name string, flags ...string) apiUser {
	t.Helper()
	created := ask[struct{ Server, Token string }](t, n, append([]string{"token", "create", name}, flags...)...)
	authority, err := n.Sheaf("certificate", "show", "--pem")
	must(t, err)
	u := apiUser{t, created.Server, created.Token, filepath.Join(t.TempDir(), "ca.pem")}
	must(t, os.WriteFile(u.caFile, []byte(authority), 0o600))
	return u
}

func (u apiUser) at(address string) apiUser {
	u.server = "https://" + address + ":9423"
	return u
}

// program runs with nothing of this process's environment, and for two minutes at most.
func (u apiUser) program(name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(u.t.Context(), 2*time.Minute)
	u.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env = []string{"SHEAF_SERVER=" + u.server, "SHEAF_TOKEN=" + u.token, bed.NoService()}
	return cmd
}

func (u apiUser) curlCommand(path string, flags ...string) *exec.Cmd {
	if u.token != "" {
		flags = append(flags, "--oauth2-bearer", u.token)
	}
	return u.program("curl", append([]string{"--disable", "-sSN", "--cacert", u.caFile, u.server + path}, flags...)...)
}

type curlAnswer struct {
	status          int // zero if curl failed
	mediaType, body string
}

func (u apiUser) curl(path string, flags ...string) (a curlAnswer) {
	cmd, tail := u.curlCommand(path, append(flags, "-w", "%{stderr}%{http_code} %{content_type}")...), new(strings.Builder)
	cmd.Stderr = tail
	body, err := cmd.Output()
	if err != nil {
		return curlAnswer{body: tail.String()}
	}
	status, mediaType, _ := strings.Cut(tail.String(), " ")
	a.status, _ = strconv.Atoi(status) // it is zero otherwise
	a.mediaType, a.body = mediaType, string(body)
	return a
}

func (a curlAnswer) is(status int, text string) error {
	if a.status != status || !strings.Contains(a.body, text) {
		return errors.New("got " + strconv.Itoa(a.status) + " " + a.body[:min(len(a.body), 600)] + ", want " + strconv.Itoa(status) + " and " + text)
	}
	return nil
}

func (u apiUser) sheafCommand(args ...string) *exec.Cmd {
	return u.program(filepath.Join(bed.Programs, "sheaf"), args...)
}

// sheaf wants an exit status, and a text among all that the command line prints.
func (u apiUser) sheaf(status int, text string, args ...string) {
	u.t.Helper()
	cmd := u.sheafCommand(args...)
	printed, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !bytes.Contains(printed, []byte(text)) {
		u.t.Errorf("sheaf %q: got %v and %s, want status %d and %q", args, err, printed, status, text)
	}
}

// follow returns once a stream has begun. The function waits for its end, and returns the rest with the errors.
func (u apiUser) follow(cmd *exec.Cmd) (rest func() (printed string, status int)) {
	u.t.Helper()
	pipe, err := cmd.StdoutPipe()
	must(u.t, err)
	cmd.Stderr = cmd.Stdout
	must(u.t, cmd.Start())
	lines := bufio.NewReader(pipe)
	if first, err := lines.ReadString('\n'); err != nil || !strings.HasPrefix(first, "{") || strings.HasPrefix(first, `{"error"`) {
		u.t.Fatalf("the stream began with %q, %v", first, err)
	}
	return func() (string, int) {
		printed, _ := io.ReadAll(lines) // the status tells of a failure
		_ = cmd.Wait()
		return string(printed), cmd.ProcessState.ExitCode()
	}
}

// contract is the OpenAPI document that a node serves, closed to fields that it does not name.
type contract struct {
	*openapi3.T
	succeeded map[string]bool // by path
}

func (u apiUser) contract() contract {
	u.t.Helper()
	doc, err := openapi3.NewLoader().LoadFromData([]byte(u.curl("/v1/openapi.json").body))
	must(u.t, err)
	must(u.t, doc.Validate(u.t.Context()))
	for _, s := range doc.Components.Schemas {
		s.Value.AdditionalProperties.Has = new(false)
	}
	return contract{doc, map[string]bool{}}
}

// call sends a command with curl, and holds the answer to the contract, and a request that succeeds too.
func (c contract) call(u apiUser, command, request string, status int) {
	u.t.Helper()
	path := "/v1/" + strings.ReplaceAll(command, " ", "/")
	operation, answer := c.Paths.Value(path).Post, u.curl(path, "-d", request)
	if err := answer.is(status, ""); err != nil {
		u.t.Fatalf("%s: %v", command, err)
	}
	fits := func(content openapi3.Content, mediaType, text string) {
		u.t.Helper()
		var decoded any
		must(u.t, json.Unmarshal([]byte(text), &decoded))
		if content[mediaType] == nil {
			u.t.Errorf("%s: nothing describes %q", command, mediaType)
		} else if err := content[mediaType].Schema.Value.VisitJSON(decoded); err != nil {
			u.t.Errorf("%s: %.600v", command, err)
		}
	}
	if status == 200 {
		c.succeeded[path] = true
		fits(operation.RequestBody.Value.Content, "application/json", request)
	}
	if operation.Responses.Status(status) == nil || answer.body == "" {
		u.t.Fatalf("%s: nothing describes %+v", command, answer)
	}
	for line := range strings.Lines(answer.body) {
		fits(operation.Responses.Status(status).Value.Content, answer.mediaType, line)
	}
}
