package admin

import (
	"encoding"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// Param is one field of a request, for a front end that reads words.
//
// The field's tags describe it. With `arg` it is positional: NAME, [NAME] or
// NAME... Otherwise it is a flag named after its `json` key, and has `help`
// and, unless it is a switch, a `value` that stands for its value in the help.
//
// Completion goes by the placeholder: VOLUME, SNAPSHOT, RULE, JOB, LOCK and NODE offer
// live names, "rw|ro" its words, and FILE or DIR the user's files. A `complete` tag
// stands in for the placeholder. It holds such words, or a noun whose names to offer.
type Param struct {
	Flag  string
	Arg   string
	Value string
	Help  string
	// Complete is the tag of that name.
	Complete string
	// Default names the Upload that is read if none is given.
	Default string
	// Negatable is set for a switch whose absence differs from "off".
	Negatable bool
	// Secret, from the tag `secret:"true"`, keeps the value out of logs.
	Secret bool
	field  reflect.Value
}

// Params returns the fields of a request in order. Setting them fills it in.
func Params(request any) []Param {
	var params []Param
	v := reflect.ValueOf(request).Elem()
	for _, f := range reflect.VisibleFields(v.Type()) {
		if f.Anonymous {
			continue
		}
		key, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		params = append(params, Param{
			Flag: strings.ReplaceAll(key, "_", "-"), Arg: f.Tag.Get("arg"), Value: f.Tag.Get("value"), Help: f.Tag.Get("help"),
			Complete: f.Tag.Get("complete"), Default: f.Tag.Get("default"), Secret: f.Tag.Get("secret") == "true",
			Negatable: f.Type == reflect.TypeFor[*bool](), field: v.FieldByIndex(f.Index),
		})
	}
	return params
}

// Optional reports whether a positional parameter may be left out.
func (p Param) Optional() bool { return strings.HasPrefix(p.Arg, "[") }

// Repeats reports whether a positional parameter takes all remaining words.
func (p Param) Repeats() bool { return strings.HasSuffix(p.Arg, "...") }

// Upload returns the field if it is a file, and otherwise nil.
func (p Param) Upload() *Upload {
	u, _ := reflect.TypeAssert[*Upload](p.field.Addr())
	return u
}

// Set reads the field from what a user typed.
func (p Param) Set(text string) (err error) {
	target := p.field.Addr()
	if p.field.Kind() == reflect.Pointer {
		target = reflect.New(p.field.Type().Elem())
		p.field.Set(target)
	}
	switch field := target.Interface().(type) {
	case encoding.TextUnmarshaler:
		err = field.UnmarshalText([]byte(text))
	case *Upload:
		field.Name = text
	case *string:
		*field = text
	case *[]string:
		*field = append(*field, text)
	case *bool:
		*field, err = value.ParseBool(text)
	case *int:
		*field, err = value.ParseCount(text)
	case *uint64:
		if *field, err = strconv.ParseUint(text, 10, 64); err != nil {
			err = fmt.Errorf("%.40q is not a number: write the one in the first column of the list", text)
		}
	case *uint32:
		*field, err = value.ParseID(text)
	default:
		err = fmt.Errorf("a %T cannot be read from text", field)
	}
	return err
}

// Confirmation is part of a request that destroys data.
type Confirmation struct {
	Yes bool `json:"yes,omitempty" help:"do not ask first"`
}

// Confirm marks the request as wanted.
func (c *Confirmation) Confirm() { c.Yes = true }

// Routine is a request with a Confirmation that scripts may leave out.
type Routine interface {
	// Routine reports whether to go ahead when there is nobody to ask.
	Routine() bool
}

// Question is the answer to a request that needs a Confirmation and has none.
type Question string

func (q Question) Error() string { return string(q) }
