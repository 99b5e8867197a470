package aggregate

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// taskName returns the id under which a server's task appears on /mcp, so that the id says which server to ask about it.
func taskName(server, id string) string { return prefix(server) + separator + id }

func renameTask(o rpc.Object, rename func(id string) string) rpc.Object {
	if id := o.String("taskId"); id != "" {
		return o.With("taskId", rpc.Quote(rename(id)))
	}
	return o
}

func renameRelatedTask(o rpc.Object, rename func(id string) string) rpc.Object {
	if related := o.Object("_meta").Object(rpc.MetaTask); related != nil {
		return o.WithMeta(rpc.MetaTask, renameTask(related, rename).Raw())
	}
	return o
}

// publishTasks renames the task that a result or params are, hold, or relate to.
func publishTasks(o rpc.Object, server string) rpc.Object {
	rename := func(id string) string { return taskName(server, id) }
	if task := o.Object("task"); task.Has("taskId") {
		o = o.With("task", renameTask(task, rename).Raw())
	}
	return renameRelatedTask(renameTask(o, rename), rename)
}

func (v *View) hasTasks(ctx context.Context, m *Member) bool {
	about, _ := v.Catalog.Get(ctx, &m.Source, rpc.Discover, v.known()) // a server that cannot say has none
	return about != nil && about.Capabilities.Has("tasks")
}

// asTask serves a client that knows nothing of tasks with a tool that runs only as one.
func asTask(server bridge.Backend) bridge.Backend {
	return func(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
		result, err := server(ctx, r.For(r.Method, r.Params.With("task", []byte("{}"))), out)
		task := rpc.Object{"taskId": result.Object("task")["taskId"]}
		if err != nil || !task.Has("taskId") {
			return result, err
		}
		if result, err = server(ctx, r.For("tasks/result", task), out); ctx.Err() != nil {
			last, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
			defer cancel()
			_, _ = server(last, r.Inquire("tasks/cancel", task), bridge.Deaf) // otherwise it runs to its end
		}
		return result.WithMeta(rpc.MetaTask, nil), err
	}
}

// listTasks returns the tasks at every member that lists them, as one page.
func (v *View) listTasks(ctx context.Context, r *bridge.Request) rpc.Object {
	ctx, cancel := context.WithTimeout(ctx, v.Limits.ListTimeout.Std())
	defer cancel()
	members := v.gather(ctx, r, rpc.Discover, v.known())
	tasks := make([][]jsontext.Value, len(members))
	var group sync.WaitGroup
	for i, m := range members {
		if m.err != nil || !m.Capabilities.Object("tasks").Has("list") {
			continue
		}
		group.Go(func() {
			list, err := m.Backend.List(ctx, m.Request.For(rpc.TasksList, nil), m.MaxBytes)
			if err != nil {
				v.Members.LeftOut(m.Server, err)
			}
			for task := range rpc.Items(list["tasks"]) {
				if task, _ = catalog.Mend(rpc.TasksList, task, false); task != nil {
					tasks[i] = append(tasks[i], publishTasks(rpc.ParseObject(task), m.Server).Raw())
				}
			}
		})
	}
	group.Wait()
	return rpc.Object{"tasks": rpc.Raw(slices.Concat(tasks...))}
}
