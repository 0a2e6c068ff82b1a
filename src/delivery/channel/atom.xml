<?xml version="1.0" encoding="utf-8"?>
<feed xmlns="http://www.w3.org/2005/Atom">
  <title type="text">{{ title }}</title>
  <id>{{ id }}</id>
  {%- if let Some(url) = url %}
  <link rel="self" type="application/atom+xml" href="{{ url }}"/>
  {%- endif %}
  <updated>{{ updated }}</updated>
  <author><name>Tidings</name></author>
  {%- for entry in entries %}
  <entry>
    <title type="text">{{ entry.card.title }}</title>
    <id>{{ entry.id }}</id>
    {%- if let Some(url) = entry.card.url %}
    <link rel="alternate" href="{{ url }}"/>
    {%- endif %}
    <updated>{{ entry.updated }}</updated>
    <content type="xhtml">
      <div xmlns="http://www.w3.org/1999/xhtml">
        {%- if !entry.card.snippet.is_empty() %}
        <p>{{ entry.card.snippet }}</p>
        {%- endif %}
        {%- if !entry.card.byline.is_empty() %}
        <p>{{ entry.card.byline }}</p>
        {%- endif %}
        <p><a href="{{ entry.card.more }}">{{ MORE_LABEL }}</a> · <a href="{{ entry.card.less }}">{{ LESS_LABEL }}</a></p>
      </div>
    </content>
  </entry>
  {%- endfor %}
</feed>
