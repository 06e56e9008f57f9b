package admin

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"unicode/utf8"

	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// MaxUpload bounds the bytes of an Upload.
const MaxUpload = 1 << 20

// Upload is a file in a request. The front end reads it where the user is, so that no
// request can name a file of the server's.
type Upload struct {
	Name   string `json:"name,omitempty"` // for messages
	Text   string `json:"text,omitempty"`
	Base64 []byte `json:"base64,omitempty"` // in place of Text, if that would not be UTF-8
}

// Contents returns the file's bytes.
func (u *Upload) Contents() []byte { return append([]byte(u.Text), u.Base64...) }

// ReadUploads fills in the files that a request names.
func ReadUploads(request any, open func(name string) (io.ReadCloser, error)) error {
	for _, p := range Params(request) {
		if u := p.Upload(); u != nil {
			u.Name = cmp.Or(u.Name, p.Default)
			err := u.read(open)
			if cause, ok := errors.AsType[*fs.PathError](err); ok {
				err = fmt.Errorf("%w: name a file that you can read, or - for standard input", cause.Err)
			}
			if err != nil {
				return fmt.Errorf("cannot read %q: %w", u.Name, err)
			}
		}
	}
	if r, ok := request.(screened); ok {
		return r.screen()
	}
	return nil
}

// screened is a request that can tell a wrong file before it leaves the user's machine.
type screened interface{ screen() error }

func (u *Upload) read(open func(name string) (io.ReadCloser, error)) error {
	f, err := open(u.Name)
	if err != nil {
		return err
	}
	defer f.Close()
	contents, err := io.ReadAll(io.LimitReader(f, MaxUpload+1))
	switch {
	case len(contents) > MaxUpload:
		return fmt.Errorf("it is larger than %s: check that it is the right file", value.Size(MaxUpload))
	case utf8.Valid(contents):
		u.Text = string(contents)
	default:
		u.Base64 = contents
	}
	return err
}
