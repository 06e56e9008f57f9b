package api

import (
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"path"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// schema is a Schema Object of OpenAPI 3.0.
type schema struct {
	Ref         string            `json:"$ref,omitempty"`
	Type        string            `json:"type,omitempty"`
	Format      string            `json:"format,omitempty"`
	Description string            `json:"description,omitempty"`
	Nullable    bool              `json:"nullable,omitempty"`
	Enum        []string          `json:"enum,omitempty"`
	Minimum     *int              `json:"minimum,omitempty"`
	Items       *schema           `json:"items,omitempty"`
	Properties  map[string]schema `json:"properties,omitempty"`
	Required    []string          `json:"required,omitempty"`
	Others      any               `json:"additionalProperties,omitempty"` // a schema, or false
	OneOf       []schema          `json:"oneOf,omitempty"`
	AllOf       []schema          `json:"allOf,omitempty"`
}

var (
	aString = schema{Type: "string"}
	aCount  = schema{Type: "integer", Format: "int64", Minimum: new(0)}
	aBase64 = schema{Type: "string", Format: "byte"}
)

func oneOfWords[T ~string](words ...T) schema {
	s := aString
	for _, word := range words {
		s.Enum = append(s.Enum, string(word))
	}
	return s
}

// special holds the types of which reflection cannot tell all.
var special = map[reflect.Type]schema{
	reflect.TypeFor[time.Time]():         {Type: "string", Format: "date-time"},
	reflect.TypeFor[[]byte]():            aBase64,
	reflect.TypeFor[vldb.Rights]():       oneOfWords(vldb.Admin, vldb.Observer),
	reflect.TypeFor[Code]():              oneOfWords(codes()...),
	reflect.TypeFor[value.RuleClients](): {Type: "array", Items: &aString},
	reflect.TypeFor[value.Flavors]():     {Type: "array", Items: &aString},
	reflect.TypeFor[value.Clients]():     {Type: "array", Items: &aString},
	reflect.TypeFor[config.SNMPSecret](): {
		Type: "object", Description: "The file that holds a secret, or that it is hidden.",
		Properties: map[string]schema{"file": aString, "hidden": {Type: "boolean"}},
	},
	reflect.TypeFor[value.Path](): {
		Description: "A path. One that is not UTF-8 is an object.",
		OneOf:       []schema{aString, {Type: "object", Properties: map[string]schema{"base64": aBase64}, Required: []string{"base64"}}},
	},
}

// schemas describes types as package json writes and reads them.
type schemas struct {
	named map[string]schema
	names map[reflect.Type]string
	// vague lists the types that have a form of their own, and are missing from special.
	vague []reflect.Type
}

func has[Interface any](t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[Interface]())
}

// written describes a part of a result.
func (all *schemas) written(t reflect.Type) schema {
	if s, found := special[t]; found {
		return s
	}
	switch {
	case has[json.Marshaler](t):
		all.vague = append(all.vague, t)
		return schema{}
	case has[encoding.TextMarshaler](t):
		return aString
	case t.Kind() != reflect.Struct:
		return all.plain(t, all.written)
	case t.Name() == "":
		return all.object(t)
	}
	name := all.names[t]
	if name == "" {
		name = title(t.Name())
		if _, taken := all.named[name]; taken {
			name = title(path.Base(t.PkgPath())) + name
		}
		all.names[t], all.named[name] = name, schema{} // first, as a type may hold itself
		all.named[name] = all.object(t)
	}
	return schema{Ref: "#/components/schemas/" + name}
}

// object leaves a result open to other fields, which a later release may add.
func (all *schemas) object(t reflect.Type) schema {
	object := schema{Type: "object", Properties: map[string]schema{}}
	for _, f := range fieldsOf(t) {
		s := all.written(f.Type)
		if kind := f.Type.Kind(); !f.optional && (kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Map) {
			s = wrapped(s)
			s.Nullable = true
		}
		if object.Properties[f.key] = s; !f.optional && !f.mayBeAbsent {
			object.Required = append(object.Required, f.key)
		}
	}
	return object
}

// wrapped returns a schema to which keywords can be added. Those beside a reference are ignored.
func wrapped(s schema) schema {
	if s.Ref != "" {
		return schema{Type: "object", AllOf: []schema{s}}
	}
	return s
}

// read describes a part of a request.
func (all *schemas) read(t reflect.Type) schema {
	if s, found := special[t]; found {
		return s
	}
	switch custom, text := has[json.Unmarshaler](t), has[encoding.TextUnmarshaler](t); {
	case custom && text: // a quantity, such as 1024 or "1K"
		return schema{OneOf: []schema{aString, {Type: "number"}}}
	case custom:
		all.vague = append(all.vague, t)
		return schema{}
	case text:
		return aString
	case t.Kind() != reflect.Struct:
		return all.plain(t, all.read)
	}
	object := schema{Type: "object", Properties: map[string]schema{}, Others: false}
	for _, f := range fieldsOf(t) {
		object.Properties[f.key] = all.read(f.Type)
	}
	return object
}

// request adds what the table says of each parameter.
func (all *schemas) request(c *admin.Command) schema {
	request := c.NewRequest()
	object := all.read(reflect.TypeOf(request))
	for _, p := range admin.Params(request) {
		s := object.Properties[keyOf(p)]
		switch {
		case p.Upload() != nil:
			s.Description = fmt.Sprintf("A file of at most %s, as `text` or `base64`. Its `name` is for messages.", value.Size(admin.MaxUpload))
		case p.Arg != "":
			s.Description = strings.TrimSpace(fmt.Sprintf("The argument `%s`. %s", p.Arg, s.Description))
		default:
			s.Description = fmt.Sprintf("`%s`: %s.", strings.TrimSpace("--"+p.Flag+" "+p.Value), p.Help)
		}
		if words := strings.Split(p.Value, "|"); len(words) > 1 && s.Type == "string" && p.Value == strings.ToLower(p.Value) {
			s.Enum = words
		}
		if object.Properties[keyOf(p)] = s; p.Arg != "" && (!p.Optional() || p.Upload() != nil) {
			object.Required = append(object.Required, keyOf(p))
		}
	}
	return object
}

// plain describes a type that is no struct, and has no form of its own.
func (all *schemas) plain(t reflect.Type, part func(reflect.Type) schema) schema {
	switch zero, kind := reflect.Zero(t), t.Kind(); {
	case kind == reflect.Pointer:
		return part(t.Elem())
	case kind == reflect.Slice, kind == reflect.Array:
		return schema{Type: "array", Items: new(part(t.Elem()))}
	case kind == reflect.Map:
		return schema{Type: "object", Others: part(t.Elem())}
	case kind == reflect.String:
		return aString
	case kind == reflect.Bool:
		return schema{Type: "boolean"}
	case zero.CanUint():
		return aCount
	case zero.CanInt():
		return schema{Type: "integer", Format: "int64"}
	case zero.CanFloat():
		return schema{Type: "number", Format: "double"}
	}
	all.vague = append(all.vague, t)
	return schema{}
}

type field struct {
	reflect.StructField
	key         string
	optional    bool // it is left out when it is empty
	mayBeAbsent bool // with the embedded pointer that holds it
}

// fieldsOf returns the fields that package json sees. An outer one hides those that are embedded.
func fieldsOf(t reflect.Type) []field {
	var own, embedded []field
	for f := range t.Fields() {
		key, options, _ := strings.Cut(f.Tag.Get("json"), ",")
		inner := f.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch {
		case key == "-":
		case f.Anonymous && key == "" && inner.Kind() == reflect.Struct:
			for _, e := range fieldsOf(inner) {
				e.mayBeAbsent = e.mayBeAbsent || inner != f.Type
				embedded = append(embedded, e)
			}
		case f.IsExported():
			own = append(own, field{StructField: f, key: cmp.Or(key, f.Name), optional: strings.Contains(options, "omit")})
		}
	}
	return append(slices.DeleteFunc(embedded, func(e field) bool {
		return slices.ContainsFunc(own, func(f field) bool { return f.key == e.key })
	}), own...)
}

// title joins words as in VolumeCreate.
func title(words string) string {
	var joined strings.Builder
	for word := range strings.FieldsFuncSeq(words, func(r rune) bool { return strings.ContainsRune(" -_", r) }) {
		joined.WriteString(strings.ToUpper(word[:1]) + word[1:])
	}
	return joined.String()
}
