package api

import (
	"cmp"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// documentPath is where the API describes itself.
const documentPath = "/v1/openapi.json"

// object is a part of the document that is no schema.
type object = map[string]any

var meaningOf = map[Code]string{
	Invalid:         "The request is malformed, or a value in it is not allowed.",
	Unauthenticated: "The token is missing, unknown, revoked or expired.",
	Forbidden:       "The token is read-only, and the command needs the admin role.",
	NotFound:        "Something that the request names does not exist.",
	Conflict:        "The cluster's state does not allow this.",
	Unconfirmed:     "The message is a question. To agree, repeat the request with `\"yes\": true`.",
	Throttled:       "Too many logins have failed, or too many requests run. Wait for the seconds in `Retry-After`.",
	Failed:          "The command failed. The message says whether anything was changed.",
	Unavailable:     "The node has no quorum, or is stopping. Ask another.",
}

func codes() []Code { return slices.Sorted(maps.Keys(statusOf)) }

// document is the OpenAPI description of the table of commands.
var document = sync.OnceValue(func() []byte {
	description, _ := describe(admin.Commands)
	text, _ := json.MarshalIndent(description, "", " ") // it holds only what can be encoded
	return text
})

func describe(commands []*admin.Command) (object, *schemas) {
	all := &schemas{named: map[string]schema{}, names: map[reflect.Type]string{}}
	failures := object{}
	for _, code := range codes() {
		failures[title(string(code))] = object{
			"description": "`" + string(code) + "`: " + meaningOf[code],
			"content":     content("application/json", all.written(reflect.TypeFor[ErrorReply]())),
		}
	}
	paths, tags := object{}, []object{}
	for _, c := range commands {
		if c.Effect == admin.Offline {
			continue
		}
		paths[pathOf(c)] = object{"post": all.operation(c)}
		if noun := nounOf(c); !slices.ContainsFunc(tags, func(tag object) bool { return tag["name"] == noun }) {
			tags = append(tags, object{"name": noun, "description": cmp.Or(admin.Nouns[noun], c.Summary)})
		}
	}
	return object{
		"openapi": "3.0.3",
		"info": object{
			"title": "Sheaf", "version": admin.Version(),
			"description": "The command `sheaf NOUN VERB` is `POST /v1/NOUN/VERB`, and any node answers for the whole cluster. " +
				"A command that only reads also takes GET. Within `/v1` results may gain fields, so ignore those that you do not know.",
		},
		"servers":  []object{{"url": "/"}},
		"security": []object{{"token": []string{}}},
		"tags":     tags,
		"paths":    paths,
		"components": object{
			"schemas": all.named, "responses": failures,
			"securitySchemes": object{"token": object{"type": "http", "scheme": "bearer", "description": "What `sheaf token create` prints."}},
		},
	}, all
}

func nounOf(c *admin.Command) string {
	noun, _, _ := strings.Cut(c.Name, " ")
	return noun
}

func content(mediaType string, s schema) object { return object{mediaType: object{"schema": s}} }

func (all *schemas) operation(c *admin.Command) object {
	request, role := all.request(c), vldb.Admin
	if c.Allows(vldb.Observer) {
		role = vldb.Observer
	}
	_, asks := request.Properties["yes"]
	responses := object{"200": all.success(c)}
	for code, status := range statusOf {
		if (code != Unconfirmed || asks) && (code != Forbidden || role == vldb.Admin) {
			responses[strconv.Itoa(status)] = object{"$ref": "#/components/responses/" + title(string(code))}
		}
	}
	name := title(c.Name)
	return object{
		"operationId": strings.ToLower(name[:1]) + name[1:], "tags": []string{nounOf(c)}, "summary": c.Summary,
		"description":  "Needs the role " + string(role) + ". On the command line: `" + strings.TrimSpace("sheaf "+c.Name+" "+c.Example) + "`",
		"x-sheaf-role": role,
		"requestBody":  object{"required": len(request.Required) > 0, "content": content("application/json", request)},
		"responses":    responses,
	}
}

func (all *schemas) success(c *admin.Command) object {
	result := all.written(reflect.TypeOf(c.NewResult()))
	if !c.Streams() {
		return object{"description": "The result, as `--json` prints it.", "content": content("application/json", result)}
	}
	return object{
		"description": "A stream. The schema is that of each line, which has a `part` or, as the last, an `error`.",
		"content": content(streamType, schema{
			Type: "object", Properties: map[string]schema{"part": result, "error": all.written(reflect.TypeFor[Error]())},
		}),
	}
}
